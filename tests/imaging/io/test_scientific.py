"""What goes through the reader and the writer, seen by each format's own library."""

import h5py
import imagecodecs
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image, ImageSequence

from unrolled.errors import InputError
from unrolled.imaging.io import _png, images
from unrolled.io import matrices

RAMP = np.stack([np.arange(256), np.zeros(256), np.arange(256)[::-1]]).astype(np.uint16) * 257


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def copied(tmp_path):
    return lambda source, target: images.write(tmp_path / target, images.read(tmp_path / source))


def counts(*shape, dtype=np.uint16):
    return np.random.default_rng(0).integers(0, 250, shape).astype(dtype)


def test_a_stack_behind_one_directory_has_all_of_its_frames(copied):
    tifffile.imwrite("a.tif", counts(7, 8, 9), imagej=True, truncate=True)
    assert copied("a.tif", "b.tif") == []
    assert np.array_equal(tifffile.imread("b.tif"), counts(7, 8, 9))


def test_the_picture_behind_a_preview_is_the_one_that_is_read(copied):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(counts(4, 5), subfiletype=1, subifds=1, metadata=None)
        file.write(counts(16, 20), metadata=None)
    assert "preview" in copied("a.tif", "b.tif")[0]
    assert np.array_equal(tifffile.imread("b.tif"), counts(16, 20))


def test_a_pyramid_gives_its_full_size_with_a_note(copied):
    with tifffile.TiffWriter("a.ome.tif") as file:
        file.write(counts(32, 32), subifds=1, tile=(16, 16))
        file.write(counts(16, 16), subfiletype=1, tile=(16, 16))
    assert "pyramid" in copied("a.ome.tif", "b.tif")[0]
    assert np.array_equal(tifffile.imread("b.tif"), counts(32, 32))


def test_a_mask_page_marks_missing_pixels_and_is_written_back(copied, tmp_path):
    known = counts(8, 9) > 50
    with tifffile.TiffWriter("a.tif") as file:
        file.write(counts(8, 9), metadata=None)
        file.write(known, photometric="mask", subfiletype=4, metadata=None)
    (page,) = images.read(tmp_path / "a.tif").pages
    assert np.array_equal(page.masked, ~known)
    copied("a.tif", "b.tif")
    assert np.array_equal(tifffile.imread("b.tif", key=1), known)


@pytest.mark.parametrize("suffix", ["png", "webp"])
def test_equal_frames_and_their_durations_stay(copied, suffix):
    frames = [Image.fromarray(counts(8, 9, 3, dtype=np.uint8) // k) for k in (1, 2, 3)]
    frames[0].save("a.gif", save_all=True, append_images=frames[1:], duration=[40, 250, 70])
    copied("a.gif", f"b.{suffix}")
    shown = ImageSequence.all_frames(Image.open(f"b.{suffix}"))
    assert [round(frame.info["duration"]) for frame in shown] == [40, 250, 70]
    np.save("equal.npy", np.zeros((5, 8, 9, 3), np.uint8))
    copied("equal.npy", f"c.{suffix}")
    assert Image.open(f"c.{suffix}").n_frames == 5


def test_an_imagej_hyperstack_keeps_its_axes_and_calibration(copied):
    metadata = {"axes": "TZCYX", "spacing": 0.3, "unit": "um", "Labels": list("abcdefghijkl")}
    tifffile.imwrite(
        "a.tif", counts(2, 3, 2, 8, 9), imagej=True, resolution=(4, 5), metadata=metadata
    )
    assert copied("a.tif", "b.tif") == []
    with tifffile.TiffFile("b.tif") as file:
        assert np.array_equal(file.asarray(), counts(2, 3, 2, 8, 9))
        assert (file.series[0].axes, file.pages[0].resolution) == ("TZCYX", (4, 5))
        for key in ("spacing", "unit", "Labels"):
            assert file.imagej_metadata[key] == metadata[key]
    assert "pixel size" in " ".join(copied("a.tif", "b.npy"))


def test_an_ome_file_keeps_its_series_and_channel_names(copied):
    metadata = {"axes": "ZCYX", "PhysicalSizeX": 0.11, "Channel": {"Name": ["DAPI", "α-tubulin"]}}
    with tifffile.TiffWriter("a.ome.tif") as file:
        file.write(counts(5, 2, 8, 9), metadata=metadata)
        file.write(counts(6, 7))
    assert copied("a.ome.tif", "b.tif") == []
    with tifffile.TiffFile("b.tif") as file:
        assert [series.axes for series in file.series] == ["ZCYX", "YX"]
        assert np.array_equal(file.asarray(), counts(5, 2, 8, 9))
        assert np.array_equal(file.asarray(series=1), counts(6, 7))
        assert 'Name="α-tubulin"' in file.ome_metadata and '"0.11"' in file.ome_metadata


@pytest.mark.parametrize("order", "<>")
def test_a_geotiff_keeps_its_place_and_its_bands_apart(copied, order):
    tags = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))]
    tags += [(34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)), (42113, "s", 0, "-9999")]
    layout = {"photometric": "minisblack", "planarconfig": "separate", "metadata": None}
    tifffile.imwrite(
        "a.tif", counts(6, 8, 9, dtype="f4"), extratags=tags, byteorder=order, **layout
    )
    assert copied("a.tif", "b.tif") == []
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        assert after.geotiff_metadata == before.geotiff_metadata
        assert (after.pages[0].nodata, len(after.pages)) == (-9999, 1)
        assert np.array_equal(after.asarray(), counts(6, 8, 9))


def test_a_lookup_table_changes_no_value_and_is_carried(copied):
    values = counts(8, 9, dtype=np.uint8)
    tifffile.imwrite("a.tif", values, colormap=RAMP, metadata=None)
    assert copied("a.tif", "b.png") == copied("b.png", "c.tif") == []
    with tifffile.TiffFile("c.tif") as file:
        assert np.array_equal(file.asarray(), values)
        assert np.array_equal(file.pages[0].colormap, RAMP)


def test_an_inverted_display_changes_no_value_and_is_carried(copied):
    values = counts(8, 9, dtype=np.uint8)
    tifffile.imwrite("a.tif", values, photometric="miniswhite", metadata=None)
    assert copied("a.tif", "b.tif") == copied("a.tif", "b.png") == []
    with tifffile.TiffFile("b.tif") as file:
        assert np.array_equal(file.asarray(), values) and file.pages[0].photometric == 0
    assert np.array_equal(Image.open("b.png").convert("L"), 255 - values)


def test_a_gamma_changes_no_value_and_is_carried(copied, tmp_path):
    header, *rest = _png.chunks(imagecodecs.png_encode(200 * counts(8, 9, 3)))
    linear = (b"gAMA", (100_000).to_bytes(4, "big"))
    (tmp_path / "a.png").write_bytes(_png.joined([header, linear, *rest]))
    assert copied("a.png", "b.png") == [] and Image.open("b.png").info["gamma"] == 1
    assert "gamma" in copied("a.png", "b.tif")[0]
    assert np.array_equal(tifffile.imread("b.tif"), 200 * counts(8, 9, 3))


def test_a_pgm_keeps_its_values_and_its_largest_value(copied, tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P2\n# a comment\n3 1\n1023\n0 512 1023\n")
    copied("a.pgm", "b.pgm")
    assert (tmp_path / "b.pgm").read_bytes() == b"P5\n3 1\n1023\n\0\0\2\0\3\xff"


@pytest.mark.parametrize("suffix", ["tga", "pcx", "sgi", "jp2"])
def test_other_formats_of_pillow_are_read(copied, suffix):
    Image.fromarray(counts(8, 10, 3, dtype=np.uint8)).save(f"a.{suffix}")
    copied(f"a.{suffix}", "b.png")
    assert np.array_equal(Image.open("b.png"), counts(8, 10, 3))


def test_matlab_7_3_arrays_are_turned_back_and_cells_are_picked_by_number(tmp_path):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        cells = [file.create_dataset(f"#refs#/{k}", data=counts(5, k).T / 2) for k in (3, 4)]
        for cell in cells:
            cell.attrs["MATLAB_class"] = np.bytes_("double")
        kernels = file.create_dataset(
            "kernels", data=[[cell.ref] for cell in cells], dtype=h5py.ref_dtype
        )
        kernels.attrs["MATLAB_class"] = np.bytes_("cell")
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert np.array_equal(matrices.read("a.mat:kernels{2}"), counts(5, 4) / 2)
    with pytest.raises(InputError, match=r"kernels\{1\}, kernels\{2\}; pick one"):
        matrices.read("a.mat")


def test_a_field_of_a_matlab_struct_is_an_image_and_the_rest_is_named(copied):
    scipy.io.savemat("a.mat", {"scan": {"slices": counts(8, 9, 5), "angle": 30.0}})
    assert "scan.angle" in copied("a.mat:scan.slices", "b.tif")[0]
    assert np.array_equal(tifffile.imread("b.tif", key=4), counts(8, 9, 5)[..., 4])


def test_an_hdf5_dataset_keeps_its_name_and_attributes(copied):
    with h5py.File("a.h5", "w") as file:
        file["run/frames"], file["run/times"] = counts(5, 8, 9), np.arange(5.0)
        file["run/frames"].attrs.update(unit="µm", size=[0.5, 0.25])
    assert "run/times" in copied("a.h5:/run/frames", "b.h5")[0]
    with h5py.File("b.h5") as file:
        frames = file["run/frames"]
        assert np.array_equal(frames, counts(5, 8, 9))
        assert (frames.attrs["unit"], list(frames.attrs["size"])) == ("µm", [0.5, 0.25])


def test_a_nifti_volume_keeps_its_affine_scaling_and_type(copied):
    volume = nibabel.Nifti1Image(counts(8, 9, 3, 2, dtype=np.int16), np.diag([2, 3, -4, 1.0]))
    volume.header.set_slope_inter(0.5, -1024)
    volume.to_filename("a.nii.gz")
    assert copied("a.nii.gz", "b.nii.gz") == []
    after = nibabel.load("b.nii.gz")
    assert np.array_equal(after.get_fdata(), counts(8, 9, 3, 2) / 2 - 1024)
    assert np.array_equal(after.affine, volume.affine) and after.get_data_dtype() == np.int16
