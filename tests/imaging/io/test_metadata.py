"""What a file says about its values stays true."""

import json
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from unrolled.errors import InputError
from unrolled.imaging.io import images
from unrolled.io import matrices

PIXELS = np.random.default_rng(0).integers(100, 140, (3, 12, 16), dtype=np.uint8)
TV = ("--weight", 0.02)


def test_hdf5_keeps_its_groups_its_types_and_its_fill_value_beside_a_dead_link(cli):
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("a/b", data=PIXELS[0], fillvalue=7).attrs["gain"] = np.float16(2)
        file.attrs["site"], file["a"].attrs["steps"] = "Köln", np.int16([1, 2])
        file["gone"] = h5py.SoftLink("/nowhere")
    cli("denoise", "in.h5", "-o", "out.h5", *TV)
    with h5py.File("out.h5") as file:
        assert file.attrs["site"] == "Köln" and file["a"].attrs["steps"].dtype == np.int16
        assert file["a/b"].fillvalue == 7 and file["a/b"].attrs["gain"].dtype == np.float16


def test_a_matlab_array_has_its_class_however_it_is_stored(tmp_path):
    scipy.io.savemat(path := tmp_path / "x.mat", {"image": PIXELS[0]})
    assert images.read(path).pages[0].pixels.dtype == np.uint8
    data = path.read_bytes()
    path.write_bytes(data[:144] + b"\x06" + data[145:])  # the code of the class "double"
    assert images.read(path).pages[0].pixels.dtype == np.float64


def test_an_enlarged_volume_covers_the_same_space(cli):
    affine = np.array([[0, -2.0, 0, 5], [3, 0, 0, -7], [0, 0, 4, 1], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(PIXELS.T, affine), "in.nii")
    cli("restore", "in.nii", "-o", "out.nii", "--scale", 3)
    larger = nibabel.load("out.nii")
    corners = np.array(
        [[-0.5, -0.5, 0, 1], [15.5, 11.5, 2, 1], [-0.5, -0.5, 0, 1], [47.5, 35.5, 2, 1]]
    )
    np.testing.assert_allclose(corners[2:] @ larger.affine.T, corners[:2] @ affine.T, atol=1e-5)
    np.testing.assert_allclose(larger.header.get_zooms(), [1, 2 / 3, 4], 1e-6)


def test_enlarged_stacks_keep_their_axes_and_halve_their_pixels(cli):
    options = {"imagej": True, "resolution": (4, 5), "metadata": {"axes": "TYX", "unit": "?m"}}
    tifffile.imwrite("missing.tif", PIXELS, **options)
    Path("missing.tif").write_bytes(Path("missing.tif").read_bytes().replace(b"=?m", b"=\xb5m"))
    tifffile.imwrite("in.ome.tif", PIXELS, metadata={"axes": "ZYX", "PhysicalSizeX": 0.5})
    cli("restore", "missing.tif", "-o", "out.tif", "--scale", 2)
    cli("restore", "in.ome.tif", "-o", "out.ome.tif", "--scale", 2)
    with tifffile.TiffFile("out.tif") as file, tifffile.TiffFile("out.ome.tif") as ome:
        assert (file.series[0].axes, file.pages[0].resolution) == ("TYX", (8, 10))
        assert file.imagej_metadata["unit"] == "\\u00B5m"
        assert file.series[0].shape == ome.series[0].shape == (3, 24, 32)
        assert 'PhysicalSizeX="0.25"' in ome.ome_metadata


@pytest.mark.parametrize(("options", "plays"), [({}, 1), ({"loop": 0}, 0), ({"loop": 2}, 3)])
def test_an_animation_plays_as_often_as_it_did(options, plays, tmp_path):
    first, *others = map(Image.fromarray, PIXELS)
    first.save(tmp_path / "x.gif", save_all=True, append_images=others, duration=50, **options)
    assert images.read(tmp_path / "x.gif").extra("timing")[1] == plays


def test_counts_and_floats_of_counts_are_in_one_unit(cli):
    Path("pairs").mkdir()
    np.save("pairs/x_noisy.npy", 10 * PIXELS[0].astype(np.uint16))
    np.save("pairs/x_clean.npy", 10.0 * PIXELS[0] + 20.47)
    scores = json.loads(cli("evaluate", "pairs", "--no-baselines", "--json"))
    assert next(iter(scores.values()))["psnr"] == pytest.approx(40, abs=0.01)


def test_rounding_that_loses_the_counts_is_named(cli):
    np.save("in.npy", np.random.default_rng(0).poisson(0.2, (40, 40)).astype(np.uint8))
    assert "convert the input to floats" in cli("denoise", "in.npy", "-o", "out.npy", *TV)


def test_truth_values_and_accounts_in_a_table(tmp_path):
    (path := tmp_path / "x.csv").write_text("a,b,c\nTRUE,(2.5),1\nfalse,3.5-,True\n")
    assert matrices.read(path).tolist() == [[1, -2.5, 1], [0, -3.5, 1]]


def test_a_stray_index_is_refused_before_it_takes_memory(tmp_path):
    (path := tmp_path / "x.svm").write_text("1 99000000:1\n")
    with pytest.raises(InputError, match="renumber"):
        matrices.read_as_stored(path, "A", matrices.USUAL)
