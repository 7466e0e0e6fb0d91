"""A limit on the size of files stands for a full disk."""

import errno
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import unrolled
from unrolled.imaging.io import images
from unrolled.imaging.io.fitting import FORMATS
from unrolled.imaging.io.picture import Page, Picture
from unrolled.io import matrices
from unrolled.training import pictures

resource = pytest.importorskip("resource")
NOISE = np.random.default_rng(0).integers(0, 255, (80, 80, 1), np.uint8)
WRITERS = {
    **{
        f"image{suffix}": lambda path: images.write(path, Picture([Page(NOISE, "grey")]))
        for suffix in FORMATS.keys() - {".dcm"}
    },
    **{
        f"matrix{suffix}": lambda path: matrices.write(path, NOISE[..., 0] / 7)
        for suffix in matrices.SUFFIXES
    },
    "model.safetensors": lambda path: unrolled.save(unrolled.load("tv"), path),
    "figure.png": lambda path: pictures.save(Figure(), path),
}


@contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("name", sorted(WRITERS))
def test_every_writer_keeps_the_old_file_and_names_the_cause(name, tmp_path):
    path = tmp_path / name
    path.write_bytes(b"earlier")
    with pytest.raises(OSError, match=f"cannot write .*{name}: File too large") as caught:  # noqa: SIM117
        with room_for(1000):
            WRITERS[name](path)
    assert caught.value.errno == errno.EFBIG
    assert path.read_bytes() == b"earlier" and list(tmp_path.iterdir()) == [path]
    WRITERS[name](path)
    assert path.stat().st_size > 1000


@pytest.mark.parametrize(
    "words",
    [
        "denoise absent.png -o file/out.png",
        "restore absent.png --scale 2 -o file/out.png",
        "recover absent.npy absent.npy -o file/out.npy",
        "export absent -o file/out.pt2",
        "train data.root=absent output=file/run",
    ],
)
def test_the_output_is_tried_before_the_input_is_read(cli, words):
    Path("file").touch()
    assert "cannot write file" in cli(*words.split(), status=2)
