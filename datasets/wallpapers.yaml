name: wallpapers
description: 40 colour photographs from four Debian 12 packages, shrunk to at most 512 pixels.
source:
  lomiri-wallpapers-16.04:
    version: 20.04.0-2
    credit: >-
      Aitzol Berasategi, Bolly, Clemens Engelhardt, Jakub Mede, Peter Nerlich, Sander Klootwijk
      and Trevor "Freespace".
  mate-backgrounds:
    version: 1.26.0-1
    credit: Charles Barbin and other contributors to GNOME and MATE.
  plasma-workspace-wallpapers:
    version: 4:5.27.5-2
    credit: >-
      Dmitri Popov, Ian Hex, Maciej Wiklo, Martin Klapetek, Risto Saukonpää, Sigi Sagi and other
      contributors to KDE.
  palapeli-data:
    version: 4:22.12.3-1
    credit: B. Navez, Derek Jensen, Eric Pouhier, John Severns and the USDA.
terms: Creative Commons and GNU licences, by file; see each package's usr/share/doc/*/copyright.
layout: |
  apt-get download lomiri-wallpapers-16.04 mate-backgrounds plasma-workspace-wallpapers palapeli-data
  for package in *.deb; do dpkg -x "$package" unpacked; done
  python tools/prepare_wallpapers.py unpacked data/wallpapers
splits: The 40 train. The bundled colour photographs validate, but for astronaut.png, which tests.
sha256: cfd9d9437d7e4ac8806fd94d6bc35c16c43c6f766aa24be2773defb2025fea02 # of train, by Pillow 13.0.0
use: unrolled train experiment=filters-colour start_from=runs/grey data.root=data/wallpapers
