"""Small files that ask for much memory, read by a process that cannot have it."""

import json
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.sparse
import tifffile
import torch
from safetensors.torch import save_file

CAPPED = r"""
import pathlib, re, resource, sys
import unrolled
from unrolled.imaging.io import images
from unrolled.io import matrices

readers = {"image": images.read, "matrix": matrices.read, "model": unrolled.load}
unrolled.load("tv")
taken = 1024 * int(re.search(r"VmData:\s*(\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_DATA, (taken + 2**29,) * 2)
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    try:
        readers[path.stem.split("-")[0]](path)
    except unrolled.errors.InputError as error:
        print(error)
"""


def write_model(path, **network):
    header = {"version": 1, "task": {}, "network": {"algorithm": "linearised_admm", **network}}
    save_file({"a": torch.ones(1)}, path, {"unrolled": json.dumps(header)})


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
@pytest.mark.slow
def test_limits_come_before_memory(tmp_path):
    write_model(tmp_path / "model-levels", levels=[0.01, 0.2, 2e8])
    write_model(tmp_path / "model-filters", depth=2000, filters=1024, filter_size=31)
    with zipfile.ZipFile(tmp_path / "model-export.pt2", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a/model.safetensors.base64", bytes(2**25))
    empty_tiles = {"data": iter([b""] * 256), "tile": (256, 256), "compression": "zlib"}
    bands = {"shape": (4096, 4096, 200), "photometric": "minisblack", "planarconfig": "contig"}
    tifffile.imwrite(tmp_path / "image-bands.tif", dtype="f4", **bands, **empty_tiles)
    (tmp_path / "image-wide.pgm").write_bytes(b"P5 90000 90000 255 ")
    for name in ("image-empty.h5", "matrix-empty.h5"):
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("A", (10**5, 10**5), "f8", chunks=(100, 100))
    scipy.sparse.save_npz(tmp_path / "matrix-sparse.npz", scipy.sparse.coo_matrix((10**6, 10**6)))
    with (tmp_path / "matrix-header.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        np.lib.format.write_array_header_1_0(file, header)

    command = [sys.executable, "-c", CAPPED, tmp_path]
    refusals = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    for path, line in zip(sorted(tmp_path.iterdir()), refusals.stdout.splitlines(), strict=True):
        causes = ("above the limit", "most allowed", "would inflate")
        assert str(path) in line and any(cause in line for cause in causes), line
