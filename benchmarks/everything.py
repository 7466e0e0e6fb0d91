"""Every table of docs/benchmarks.md, measured in one run.

    python benchmarks/everything.py DATA [--avx2] [--only SCRIPT ...] > tables.md

DATA holds the public data sets that datasets/README.md lists. Each script runs in a process of its
own, so that no library's threads or caches outlast it. Leave the machine idle meanwhile. The
page's one plot is written to the working folder.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent
SCRIPTS = {
    "families": [],
    "training": [],
    "layers": [],
    "qp": ["{data}/qp"],
    "compiled": ["{data}/qp"],
    "cones": [],
    "exported": ["{data}/qp", "--only", "control", "cones"],
    "speed": ["--plot", "error_against_time.png"],
    "total_variation": [],
    "regression": ["{data}/lasso"],
    "variants": [],
    "busy": [],
    "limits": [],
    "scans": ["{data}"],
    "shake": ["{data}"],
    "real_noise": ["{data}"],
    "launches": [],
    "scaling": [],
    "accuracy": [],
}
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(SCRIPTS), default=list(SCRIPTS))
    parser.add_argument("--avx2", action="store_true", help="keep every library from AVX-512")
    options, failed = parser.parse_args(), []
    os.environ.update(AVX2 if options.avx2 else {})
    for name in options.only:
        print(f"## {name}.py", end="\n\n", flush=True)
        arguments, started = [x.format(data=options.data) for x in SCRIPTS[name]], time.monotonic()
        if subprocess.run([sys.executable, HERE / f"{name}.py", *arguments]).returncode:
            failed.append(name)
        print(f"{name}.py took {time.monotonic() - started:.0f} s", file=sys.stderr)
    if failed:
        print("failed:", *failed, file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
