"""The reader and the writer, against Pillow, tifffile and libpng used directly."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from unrolled.errors import InputError
from unrolled.imaging.io import _png, images, units

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def noise(*shape, dtype=np.uint8):
    values = np.random.default_rng(0).random(shape)
    top = np.iinfo(dtype).max if np.dtype(dtype).kind != "f" else 300
    return (values * top).astype(dtype)


def copied(source, target):
    return images.write(target, images.read(source))


def joined(page):
    return page.pixels if page.alpha is None else np.dstack([page.pixels, page.alpha])


@pytest.mark.parametrize(
    ("name", "channels"),
    [
        ("a.png", 1),
        ("a.png", 2),
        ("ü 画像.PNG", 3),
        ("a.png", 4),
        ("a.BMP", 1),
        ("a.bmp", 3),
        ("a.webp", 3),
        ("a.webp", 4),
        ("a.TIF", 1),
        ("a.tiff", 2),
        ("a.tif", 4),
    ],
)
def test_eight_bit_files_come_back_exactly(tmp_path, name, channels):
    array = noise(6, 7, channels)
    Image.fromarray(array.squeeze()).save(tmp_path / name, lossless=True, exact=True)
    (page,) = images.read(tmp_path / name).pages
    assert (page.alpha is not None) == (channels in (2, 4)) and np.array_equal(joined(page), array)
    assert copied(tmp_path / name, tmp_path / f"new {name}") == []
    assert np.array_equal(Image.open(tmp_path / f"new {name}"), array.squeeze())


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_sixteen_bit_png_keeps_every_bit(tmp_path, channels):
    array = noise(6, 7, channels, dtype=np.uint16).squeeze()
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(array))
    assert copied(tmp_path / "a.png", tmp_path / "b.png") == []
    assert np.array_equal(imagecodecs.png_decode((tmp_path / "b.png").read_bytes()), array)


@pytest.mark.parametrize("dtype", [np.uint16, np.int16, np.uint32, np.float16, np.float32, float])
@pytest.mark.parametrize(
    "options", [{}, {"compression": "lzw"}, {"planarconfig": "separate"}, {"byteorder": ">"}]
)
def test_tiff_of_any_depth_and_layout(tmp_path, dtype, options):
    array = noise(6, 7, 3, dtype=dtype)
    stored = array.transpose(2, 0, 1) if "planarconfig" in options else array
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", **options)
    assert copied(tmp_path / "a.tif", tmp_path / "b.tif") == []
    result = tifffile.imread(tmp_path / "b.tif")
    assert result.dtype == dtype and np.array_equal(result, stored)


def test_pages_of_different_sizes(tmp_path):
    pages = [noise(4, 5), noise(6, 3, dtype=np.uint16)]
    for page in pages:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    copied(tmp_path / "a.tif", tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert all(np.array_equal(a.asarray(), b) for a, b in zip(file.pages, pages, strict=True))
    assert "2 pages: only the first" in copied(tmp_path / "a.tif", tmp_path / "b.png")[-1]


@pytest.mark.parametrize("suffix", ["png", "webp"])
def test_frames_of_an_animation_are_pages(tmp_path, suffix):
    frames = [Image.fromarray(array) for array in noise(3, 5, 6, 3)]
    frames[0].save(tmp_path / f"a.{suffix}", save_all=True, append_images=frames[1:], lossless=True)
    copied(tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}")
    pages = images.read(tmp_path / f"b.{suffix}").pages
    assert all(np.array_equal(a.pixels, b) for a, b in zip(pages, frames, strict=True))


@pytest.mark.parametrize(
    ("shape", "pages", "channels"),
    [((6, 7), 1, 1), ((6, 7, 3), 1, 3), ((3, 6, 7), 1, 3), ((5, 6, 7), 5, 1), ((2, 3, 6, 7), 2, 3)],
)
def test_arrays_keep_their_layout(tmp_path, shape, pages, channels):
    array = noise(*shape, dtype=np.float32)
    np.save(tmp_path / "a.npy", array)
    read = images.read(tmp_path / "a.npy").pages
    assert [page.pixels.shape for page in read] == [(6, 7, channels)] * pages
    copied(tmp_path / "a.npy", tmp_path / "b.NPY")
    assert np.array_equal(np.load(tmp_path / "b.NPY"), array)


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.png", {}), ("a.png", {"transparency": 2}), ("a.tif", {}), ("a.bmp", {})],
)
def test_a_palette_gives_its_colours_and_transparency(tmp_path, name, options):
    Image.fromarray(noise(6, 7, 3)).quantize(8).save(tmp_path / name, **options)
    expected = Image.open(tmp_path / name).convert("RGBA" if options else "RGB")
    assert np.array_equal(joined(images.read(tmp_path / name).pages[0]), expected)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_one_bit_images_are_black_and_white(tmp_path, name):
    bits = noise(6, 9) > 127
    Image.fromarray(bits).save(tmp_path / name)
    assert np.array_equal(images.read(tmp_path / name).pages[0].pixels[..., 0], 255 * bits)


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
def test_cmyk_stays_cmyk_where_it_can(tmp_path, suffix):
    Image.new("CMYK", (16, 16), (0, 255, 51, 102)).save(tmp_path / f"a.{suffix}")
    assert copied(tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}") == []
    assert Image.open(tmp_path / f"b.{suffix}").getpixel((3, 3)) == (0, 255, 51, 102)
    assert "CMYK" in copied(tmp_path / f"a.{suffix}", tmp_path / "b.png")[0]
    assert Image.open(tmp_path / "b.png").getpixel((3, 3)) == (153, 0, 122)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "tif"])
def test_the_output_is_shown_the_way_the_input_was(tmp_path, orientation, suffix):
    exif = Image.Exif()
    exif[0x0112], exif[0x010F] = orientation, "Maker"
    Image.fromarray(noise(6, 9, 3)).save(tmp_path / f"a.{suffix}", exif=exif)
    copied(tmp_path / f"a.{suffix}", tmp_path / "b.png")
    before, after = (
        ImageOps.exif_transpose(Image.open(tmp_path / n)) for n in (f"a.{suffix}", "b.png")
    )
    assert np.array_equal(before, after)
    assert suffix == "tif" or after.getexif()[0x010F] == "Maker"


@pytest.mark.parametrize("target", ["b.png", "b.jpg", "b.webp", "b.tif"])
@pytest.mark.parametrize("source", ["a.png", "a.jpg", "deep.tif"])
def test_the_icc_profile_is_kept(tmp_path, source, target):
    if source == "deep.tif":
        tifffile.imwrite(tmp_path / source, noise(6, 7, 3, dtype=np.uint16), iccprofile=ICC)
    else:
        Image.fromarray(noise(6, 7, 3)).save(tmp_path / source, icc_profile=ICC)
    copied(tmp_path / source, tmp_path / target)
    assert Image.open(tmp_path / target).info["icc_profile"] == ICC


def test_each_thing_that_a_format_cannot_hold_is_said(tmp_path):
    array = np.full((4, 4, 4), 4095, np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", array, extrasamples=["unassalpha"], iccprofile=ICC)
    notes = " ".join(copied(tmp_path / "a.tif", tmp_path / "b.bmp"))
    assert all(word in notes for word in ("uint16", "4095", "alpha", "ICC"))
    assert Image.open(tmp_path / "b.bmp").getpixel((0, 0)) == (255, 255, 255)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "bmp", "webp", "npy"])
def test_a_truncated_file_is_named(tmp_path, suffix):
    Image.fromarray(noise(64, 64, 3)).save(tmp_path / "a.png")
    path = tmp_path / f"cut.{suffix}"
    copied(tmp_path / "a.png", path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=f"cut.{suffix}"):
        images.read(path)


def test_a_stack_cut_between_pages_is_not_read_as_a_shorter_one(tmp_path):
    for page in noise(3, 32, 32):
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        end = file.pages[2].offset
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:end])
    with pytest.raises(InputError, match="truncated"):
        images.read(tmp_path / "a.tif")


def test_a_huge_file_is_refused_from_its_header(tmp_path):
    header = struct.pack(">IIBBBBB", 60_000, 60_000, 8, 2, 0, 0, 0)
    (tmp_path / "a.png").write_bytes(
        _png.joined([(b"IHDR", header), (b"IDAT", zlib.compress(b""))])
    )
    with pytest.raises(InputError, match=r"3,600,000,000 pixels.*--max-pixels"):
        images.read(tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "a.tif", noise(5, 10, 10))
    np.save(tmp_path / "a.npy", noise(5, 10, 10))
    for name in ("a.tif", "a.npy"):
        with pytest.raises(InputError, match="500 pixels"):
            images.read(tmp_path / name, max_pixels=499)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([[{}]]), "Python objects"),
        (np.ones(3), "at least 2"),
    ],
)
def test_arrays_that_are_not_images(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=cause):
        images.read(tmp_path / "a.npy")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    Image.fromarray(noise(4, 4)).save(tmp_path / "a.png")
    before = (tmp_path / "a.png").read_bytes()

    def fail(file, *_):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setitem(images._WRITERS, "PNG", fail)
    with pytest.raises(OSError, match="disk full"):
        copied(tmp_path / "a.png", tmp_path / "a.png")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_white_levels():
    ramp = np.linspace(0, 1, 64 * 64).reshape(64, 64, 1)
    noisy = ramp + 0.2 * np.random.default_rng(0).standard_normal(ramp.shape)
    assert units.white_level((ramp * 40).astype(np.uint8)) == 255
    assert units.white_level((ramp * 3000).astype(np.uint16)) == 4095
    assert units.white_level(noisy) == 1
    assert units.white_level(ramp * 900 - 100) == pytest.approx(900, rel=0.06)
