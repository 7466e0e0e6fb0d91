name: set5
description: Five images for upscaling.
credit: Bevilacqua, Roumy, Guillemot and Alberi-Morel, 2012.
terms: For research and education.
source:
  repository: https://github.com/jbhuang0604/SelfExSR
layout: data/set5 holds baby, bird, butterfly, head and woman, as PNG.
sha256: cfd6890fcdd53f746424251ae21cd92294004bf865b3eaedb1bf0437b323ac54
use: python benchmarks/shake.py data --only upscaling
