"""Scanners' and instruments' files, against what their standards say."""

import io
import struct
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from PIL import Image
from pydicom import uid

from unrolled.errors import InputError
from unrolled.imaging.data.patterns import read_pattern
from unrolled.imaging.io import images, scans
from unrolled.imaging.io.geometry import enlarged, with_larger_pixels
from unrolled.io import matrices
from unrolled.modalities import Inpainting

VALUES = np.random.default_rng(0).integers(20, 230, (10, 12))
TV = "--weight", 0.01


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tags(**named):
    found = pydicom.Dataset()
    found.update(named)
    return found


def dicom(stored=None, shown="MONOCHROME2", **named):
    stored = VALUES.astype("u2") if stored is None else stored
    file = tags(SOPClassUID=uid.SecondaryCaptureImageStorage)
    file.set_pixel_data(stored, shown, 8 * stored.itemsize)
    file.update(named)
    return file


def read_dicom(file):
    file.save_as("in.dcm", enforce_file_format=True)
    return images.read(Path("in.dcm"))


def written(picture, scale=1):
    if scale > 1:
        grown = [x.pixels.repeat(scale, 0).repeat(scale, 1) for x in picture.pages]
        picture = enlarged(picture, list(map(with_larger_pixels, picture.pages, grown)), scale)
    images.write(Path("out.dcm"), picture)
    return pydicom.dcmread("out.dcm")


@pytest.mark.parametrize("scale", [2, 3])
def test_an_enlarged_frame_keeps_its_outer_corner_in_the_patient(scale):
    across, down, origins = np.array([0, 0.6, 0.8]), np.array([1.0, 0, 0]), [[5, 6, 7], [5, 9, 3]]
    shared = tags(
        PixelMeasuresSequence=[tags(PixelSpacing=[0.9, 1.5])],
        PlaneOrientationSequence=[tags(ImageOrientationPatient=[*across, *down])],
    )
    frames = [tags(PlanePositionSequence=[tags(ImagePositionPatient=x)]) for x in origins]
    file = dicom(np.stack([VALUES.astype("u2")] * 2), SharedFunctionalGroupsSequence=[shared])
    file.PerFrameFunctionalGroupsSequence = frames
    result = written(read_dicom(file), scale)
    spacing = result.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0].PixelSpacing
    assert np.allclose(spacing, [0.9 / scale, 1.5 / scale]) and result.Columns == 12 * scale
    half = (0.9 * down + 1.5 * across) / 2
    for origin, frame in zip(origins, result.PerFrameFunctionalGroupsSequence, strict=True):
        found = np.array(frame.PlanePositionSequence[0].ImagePositionPatient)
        assert np.allclose(found - half / scale, origin - half)


def test_what_counts_pixels_follows_an_enlargement():
    region = tags(RegionLocationMinX0=2, RegionLocationMaxX1=11, PhysicalDeltaX=0.4)
    file = dicom(ImagerPixelSpacing=[0.3, 0.3], SequenceOfUltrasoundRegions=[region])
    file.ShutterLeftVerticalEdge, file.ShutterRightVerticalEdge = 2, 12
    overlay = {0x10: 10, 0x11: 12, 0x100: 1, 0x102: 0}
    for element, value in overlay.items():
        file.add_new((0x6000, element), "US", value)
    file.add_new((0x6000, 0x3000), "OW", np.packbits(VALUES > 99, None, "little").tobytes() + b"\0")
    result = written(read_dicom(file), 2)
    (region,) = result.SequenceOfUltrasoundRegions
    assert list(result.ImagerPixelSpacing) == [0.15, 0.15] and region.PhysicalDeltaX == 0.2
    assert (region.RegionLocationMinX0, region.RegionLocationMaxX1) == (4, 23)
    assert (result.ShutterLeftVerticalEdge, result.ShutterRightVerticalEdge) == (3, 24)
    assert (result.overlay_array(0x6000) == np.kron(VALUES > 99, np.ones((2, 2)))).all()


@pytest.mark.parametrize(
    ("dtype", "keyword"),
    [
        ("u4", "PixelData"),
        ("i4", "PixelData"),
        ("f4", "FloatPixelData"),
        ("f8", "DoubleFloatPixelData"),
    ],
)
def test_dicom_keeps_32_bits_and_floats(dtype, keyword):
    stored = (VALUES * 7_000_003 if dtype[0] != "f" else VALUES / 7).astype(dtype)
    file = dicom(BitsAllocated=8 * stored.itemsize, BitsStored=32, HighBit=31)
    del file.PixelData
    file.PixelRepresentation = int(dtype == "i4")
    setattr(file, keyword, stored.tobytes())
    if dtype[0] == "f":
        del file.BitsStored, file.HighBit, file.PixelRepresentation
    result = written(read_dicom(file))
    assert keyword in result and result.pixel_array.dtype == dtype
    assert (result.pixel_array == stored).all()


@pytest.mark.parametrize("syntax", [uid.JPEGLosslessSV1, uid.JPEGLSLossless, uid.JPEG2000Lossless])
@pytest.mark.parametrize("kind", ["signed", "colour"])
def test_lossless_compression_is_read_exactly(syntax, kind):
    stored = (9 * VALUES - 1000).astype("i2")
    stored = (
        np.dstack([VALUES, VALUES // 2, 255 - VALUES]).astype("u1") if kind == "colour" else stored
    )
    file, bits = (
        dicom(stored, "RGB" if kind == "colour" else "MONOCHROME2"),
        stored.view(f"u{stored.itemsize}"),
    )
    if syntax == uid.JPEGLosslessSV1:
        frame = imagecodecs.jpeg8_encode(bits, lossless=True, bitspersample=8 * bits.itemsize)
    elif syntax == uid.JPEGLSLossless:
        frame = imagecodecs.jpegls_encode(bits)
    else:
        frame = imagecodecs.jpeg2k_encode(stored, codecformat="j2k", mct=False)
    file.file_meta.TransferSyntaxUID = syntax
    file.add_new("PixelData", "OB", pydicom.encaps.encapsulate([bytes(frame)]))
    assert (written(read_dicom(file)).pixel_array == stored).all()


def test_a_modality_table_is_applied_and_undone():
    table = tags()
    table.add_new("LUTDescriptor", "US", [240, 10, 16])
    table.add_new("LUTData", "OW", (np.arange(240) ** 2).astype("<u2").tobytes())
    picture = read_dicom(dicom(VALUES.astype("u1"), ModalityLUTSequence=[table]))
    assert (picture.pages[0].pixels[..., 0] == (VALUES - 10) ** 2).all()
    assert (written(picture).pixel_array == VALUES).all()


@pytest.mark.parametrize("is_ramp", [True, False])
def test_a_palette_stays_if_it_is_a_ramp_and_otherwise_becomes_colours(is_ramp):
    table = np.arange(256) if is_ramp else np.random.default_rng(0).permutation(256)
    file = dicom(VALUES.astype("u1"), "PALETTE COLOR")
    for name in ("Red", "Green", "Blue"):
        file.add_new(f"{name}PaletteColorLookupTableDescriptor", "US", [256, 0, 16])
        file.add_new(
            f"{name}PaletteColorLookupTableData", "OW", (257 * table).astype("<u2").tobytes()
        )
    result = written(read_dicom(file))
    assert result.PhotometricInterpretation == ("PALETTE COLOR" if is_ramp else "RGB")
    assert bool(result.dir("PaletteColor")) == is_ramp
    assert (np.atleast_3d(result.pixel_array)[..., 0] == table[VALUES]).all()


def test_a_derived_image_says_so_and_has_no_stale_tag():
    file = dicom(
        NumberOfFrames=1, IconImageSequence=[tags()], ImageType=["ORIGINAL", "PRIMARY", "X"]
    )
    file.add_new("LargestImagePixelValue", "US", 229)
    result = written(read_dicom(file))
    assert "LargestImagePixelValue" not in result and "IconImageSequence" not in result
    assert result.NumberOfFrames == 1 and result.ImageType == ["DERIVED", "SECONDARY", "X"]
    assert result.SourceImageSequence[0].ReferencedSOPInstanceUID == file.SOPInstanceUID
    assert (
        result.file_meta.MediaStorageSOPInstanceUID == result.SOPInstanceUID != file.SOPInstanceUID
    )


def test_dicom_keeps_a_name_that_does_not_say_so(cli):
    Path("disc").mkdir()
    for name in ("IM01", "1.2.840.77", "DICOMDIR"):
        dicom().save_as(Path("disc", name), enforce_file_format=True)
    assert "skipped disc/DICOMDIR" in cli("denoise", "disc", "-o", "clean", *TV)
    assert {x.name: pydicom.dcmread(x).Rows for x in Path("clean").iterdir()} == {
        "IM01": 10,
        "1.2.840.77": 10,
    }
    np.save("plain.npy", VALUES)
    assert "extension" in cli("denoise", "plain.npy", "-o", "IM02", *TV, status=2)


@pytest.mark.parametrize("place", [0, 1])
def test_the_other_units_of_a_fits_file_come_back_byte_for_byte(cli, place):
    scaled = fits.ImageHDU(VALUES.astype("i2"))
    scaled.header["BSCALE"], scaled.header["BLANK"] = 0.25, 20
    ragged = fits.Column("v", "PE()", array=np.array([np.ones(3), np.ones(1)], object))
    others = [fits.CompImageHDU(VALUES / 3.0), scaled, fits.BinTableHDU.from_columns([ragged])]
    first = (
        [fits.PrimaryHDU(), fits.ImageHDU(VALUES / 9.0)]
        if place
        else [fits.PrimaryHDU(VALUES / 9.0)]
    )
    fits.HDUList(first + others).writeto("in.fits", checksum=True)
    cli("denoise", "in.fits", "-o", "out.fits", *TV)
    with fits.open("in.fits") as file, fits.open("out.fits") as result:
        start, rest = (file.fileinfo(x)["hdrLoc"] for x in (place, place + 1))
        assert (
            result[place].verify_checksum() == 1 and (result[place].data != file[place].data).any()
        )
    before, after = (Path(x).read_bytes() for x in ("in.fits", "out.fits"))
    assert after.startswith(before[:start]) and after.endswith(before[rest:])


@pytest.mark.parametrize(
    ("dtype", "zero"), [("u1", 0), ("i1", -128), ("i2", 0), ("u2", 2**15), ("i4", 0)]
)
def test_a_blank_pixel_of_fits_stays_blank_in_its_own_type(cli, dtype, zero):
    unit = fits.PrimaryHDU((VALUES // 2).astype(dtype))
    unit.data[3, 4], unit.header["BLANK"] = 5, 5 - zero
    unit.writeto("in.fits")
    cli("denoise", "in.fits", "-o", "out.fits", *TV)
    with fits.open("out.fits", do_not_scale_image_data=True) as (result,):
        assert result.header["BITPIX"] == 8 * np.dtype(dtype).itemsize
        assert np.argwhere(result.data == result.header["BLANK"]).tolist() == [[3, 4]]
        assert (result.data.astype(float) + zero).mean() == pytest.approx(unit.data.mean(), abs=1)


@pytest.mark.parametrize(
    "cards",
    [{"NAXIS1": -2880}, {"NAXIS": 10**8}, {"PCOUNT": -2884}, {"GCOUNT": -720}, {"TFIELDS": 10**9}],
)
def test_a_fits_header_with_an_impossible_size_is_refused(cards):
    usual = {"XTENSION": "'IMAGE'", "BITPIX": 8, "NAXIS": 2, "NAXIS1": 2, "NAXIS2": 2}
    text = "".join(f"{key:8}= {value:>20}".ljust(80) for key, value in (usual | cards).items())
    fits.PrimaryHDU().writeto(primary := io.BytesIO())
    Path("bad.fits").write_bytes(primary.getvalue() + f"{text}END".ljust(5760).encode())
    with pytest.raises(InputError, match=f"{next(iter(cards))} = .* impossible"):
        images.read(Path("bad.fits"))


def test_matlab_objects_beside_an_array_are_passed_over():
    def tagged(kind, *parts):
        data = b"".join(parts)
        return struct.pack("<2I", kind, len(data)) + data.ljust(-(-len(data) // 8) * 8, b"\0")

    def flags(kind):
        return tagged(6, struct.pack("<2I", kind, 0))

    handle = tagged(
        14, flags(13), tagged(5, struct.pack("<2i", 1, 1)), tagged(1), tagged(6, bytes(4))
    )
    date = tagged(14, flags(17), *(tagged(1, x) for x in (b"when", b"MCOS", b"datetime")), handle)
    scipy.io.savemat(plain := io.BytesIO(), {"values": VALUES})
    Path("a.mat").write_bytes(plain.getvalue()[:128] + date + plain.getvalue()[128:])
    assert (matrices.read("a.mat") == VALUES).all()


def test_matlab_7_3_names_the_members_of_a_struct_array_and_no_string():
    with h5py.File("a.mat", "w") as file:
        file["#refs#/a"], file["#refs#/b"], file["name"] = (
            VALUES.T,
            -VALUES.T,
            np.ones((1, 6), "u4"),
        )
        file["runs/frame"] = np.array(
            [[file["#refs#/a"].ref, file["#refs#/b"].ref]], h5py.ref_dtype
        )
        classes = {"#refs#/a": "int64", "#refs#/b": "int64", "runs": "struct", "name": "string"}
        for key, kind in classes.items():
            file[key].attrs["MATLAB_class"] = np.bytes_(kind)
        file["name"].attrs["MATLAB_object_decode"] = 3
    assert (matrices.read("a.mat:runs(2).frame") == -VALUES).all()
    with pytest.raises(InputError, match=r"it holds runs\(1\).frame, runs\(2\).frame; pick"):
        matrices.read("a.mat")


@pytest.mark.parametrize("name", ["", ":entry/data"])
def test_a_link_to_another_hdf5_file_is_named(name):
    with h5py.File("master.h5", "w") as file:
        file["entry"] = h5py.ExternalLink("frames.h5", "/run")
    with pytest.raises(InputError, match=r"entry is a link to another file.*frames\.h5:run"):
        images.read(Path(f"master.h5{name}"))


@pytest.mark.parametrize("given", [["set"], ["set/c0.ome.tif", "set/c1.ome.tif"]])
def test_an_ome_set_is_worked_on_once(cli, given):
    Path("set").mkdir()
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="0"><UUID FileName="c{t}.ome.tif">u{t}</UUID></TiffData>'
        for t in range(2)
    )
    sizes = (
        'SizeX="12" SizeY="10" SizeZ="1" SizeC="1" SizeT="2" DimensionOrder="XYZCT" Type="uint8"'
    )
    for t in range(2):
        pixels = f'<Pixels ID="Pixels:0" {sizes}>{planes}</Pixels>'
        xml = f'<?xml version="1.0"?><OME UUID="u{t}"><Image ID="Image:0">{pixels}</Image></OME>'
        plane = np.full((10, 12), 9 + t, "u1")
        tifffile.imwrite(f"set/c{t}.ome.tif", plane, description=xml, metadata=None)
    assert "OME set" in cli("denoise", *given, "-o", "clean", *TV)
    (result,) = Path("clean").iterdir()
    assert tifffile.imread(result)[:, 0, 0].tolist() == [9, 10]


@pytest.mark.parametrize("colour", [0, 255])
def test_a_mask_may_be_only_in_the_alpha(colour):
    alpha = np.where(VALUES > 99, 255, 0)
    Image.fromarray(np.dstack([np.full((10, 12, 3), colour), alpha]).astype("u1")).save("m.png")
    with pytest.warns(UserWarning, match="only its alpha varies"):
        assert (read_pattern(Path("m.png"), Inpainting()).numpy() == (VALUES > 99)).all()


@pytest.mark.parametrize(
    ("units", "theta", "degrees"),
    [
        ("deg", [0, 1, 2, 3, 4], [0, 1, 2, 3, 4]),
        (b"Radians", np.pi * np.arange(5), [0, 180, 360, 540, 720]),
    ],
)
def test_data_exchange_has_its_axes_and_its_units(units, theta, degrees):
    absorption = np.random.default_rng(0).random((3, 5, 9))
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = 50 * np.exp(-absorption).transpose(2, 0, 1)
        file["exchange/data_white"], file["exchange/theta"] = np.full((2, 3, 9), 50), theta
        file["exchange/data"].attrs["axes"] = "x:y:theta"
        file["exchange/theta"].attrs["units"] = units
    found = scans.read_exchange(Path("scan.h5"), matrices.USUAL)
    assert np.allclose(found.sinograms, absorption, atol=1e-6) and np.allclose(
        found.degrees, degrees
    )
