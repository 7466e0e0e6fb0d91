"""`python train.py OVERRIDES` is `unrolled train OVERRIDES`."""

import sys

from unrolled.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
