"""DICOM, FITS, BART and fastMRI."""

from pathlib import Path

import h5py
import numpy as np
import pydicom
import pytest
import scipy.sparse
import tifffile
from astropy.io import fits
from support import photograph, psnr

from unrolled.errors import InputError
from unrolled.imaging.io import images
from unrolled.io import matrices

CLEAN = photograph(size=48)[0, :, :40].numpy()
NOISY = CLEAN + 0.05 * np.random.default_rng(0).normal(size=CLEAN.shape)


def write_dicom(path, stored, syntax=pydicom.uid.ExplicitVRLittleEndian, **tags):
    file = pydicom.Dataset()
    file.SOPClassUID, file.PatientID = pydicom.uid.CTImageStorage, "phantom"
    file.set_pixel_data(stored, "MONOCHROME2", 16)
    file.file_meta.TransferSyntaxUID = syntax
    file.update(tags)
    file.save_as(path, enforce_file_format=True)


@pytest.mark.parametrize(("slope", "intercept"), [(1, -1024), (0.5, 3.25)])
def test_dicom_is_rescaled_and_its_padding_is_left_alone(cli, slope, intercept):
    stored = (2000 * NOISY + 500).astype(np.int16)
    stored[:9, :9] = -2000
    write_dicom("IM1", stored, RescaleSlope=slope, RescaleIntercept=intercept)
    assert (images.read(Path("IM1")).pages[0].pixels[..., 0] == slope * stored + intercept).all()
    file = pydicom.dcmread("IM1")
    file.add_new("PixelPaddingValue", "SS", -2000)
    file.save_as("IM1")
    cli("denoise", "IM1", "-o", "out.dcm")
    result = pydicom.dcmread("out.dcm")
    assert (result.pixel_array[:9, :9] == -2000).all() and result.RescaleSlope == slope
    assert result.PatientID == "phantom" and result.SOPInstanceUID != file.SOPInstanceUID
    assert psnr((result.pixel_array[9:] - 500) / 2000, CLEAN[9:]) > psnr(NOISY, CLEAN) + 3


def test_dicom_keeps_the_limits(tmp_path):
    for syntax in (pydicom.uid.ExplicitVRLittleEndian, pydicom.uid.DeflatedExplicitVRLittleEndian):
        write_dicom(tmp_path / "a.dcm", np.zeros((3, 600, 600), np.uint16), syntax)
        assert len(images.read(tmp_path / "a.dcm").pages) == 3
        with pytest.raises(InputError, match="above the limit"):
            images.read(tmp_path / "a.dcm", 1000)


@pytest.mark.parametrize("dtype", [np.uint16, np.int16, np.float32])
def test_fits_keeps_its_header_and_its_other_extensions(cli, dtype):
    image = fits.ImageHDU((1000 * NOISY + 300).astype(dtype), name="SCI")
    image.header["EXPTIME"] = 600
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5])])
    fits.HDUList([fits.PrimaryHDU(), image, table]).writeto("in.fits")
    cli("denoise", "in.fits", "-o", "out.fits")
    with fits.open("out.fits") as file:
        assert file["SCI"].header["EXPTIME"] == 600 and file[2].data["flux"][0] == 1.5
        assert file[1].data.dtype.newbyteorder("=") == dtype
        assert psnr((file[1].data - 300.0) / 1000, CLEAN) > psnr(NOISY, CLEAN) + 3
    assert "above the limit" in cli(
        "denoise", "in.fits", "-o", "x.fits", "--max-pixels", 9, status=2
    )
    Path("cut.fits").write_bytes(Path("in.fits").read_bytes()[:7000])
    assert "truncated" in cli("denoise", "cut.fits", "-o", "x.fits", status=2)


def centred_k_space(image):
    planes = np.fft.fft2(np.fft.ifftshift(image, (-2, -1)), norm="ortho")
    return np.fft.fftshift(planes, (-2, -1)).astype(np.complex64)


@pytest.mark.parametrize("shape", [(48, 40), (1, 48, 40, 1, 1), (48, 1, 40)])
def test_bart_needs_no_flag_and_gets_its_axes_back(cli, shape):
    Path("k.hdr").write_text(f"# Dimensions\r\n{' '.join(map(str, shape))} \n# Command\nfft 7\n")
    centred_k_space(CLEAN).T.tofile("k.cfl")
    cli("restore", "k.cfl", "-o", "x.cfl")
    result = matrices.read("x.cfl")
    assert result.shape == shape[:3] and psnr(abs(result).squeeze(), CLEAN) > 35
    Path("k.cfl").write_bytes(b"12345678")
    assert "8 bytes" in cli("restore", "k.cfl", "-o", "y.cfl", status=2)


@pytest.mark.parametrize("coils", [(), (2,)])
def test_fastmri_needs_no_flag(cli, coils):
    slices = np.stack([CLEAN, CLEAN[::-1], CLEAN[:, ::-1]])
    mask = (np.arange(40) % 2 == 0) | (abs(np.arange(40) - 20) < 9)
    seen = slices[:, None] * np.array([0.6, 0.8j])[:, None, None] if coils else slices
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = np.where(mask, centred_k_space(seen), 0.1).astype(np.complex64)
        file["mask"], file["ismrmrd_header"] = mask, "<header/>"
    cli("restore", "scan.h5", "-o", "out.tif")
    assert psnr(tifffile.imread("out.tif"), slices) > 28


def test_the_command_takes_a_matrix(cli):
    matrix = 5 * scipy.sparse.eye(CLEAN.size, format="csr")[::-1]
    scipy.sparse.save_npz("A.npz", matrix)
    np.save("b.npy", matrix @ NOISY.ravel())
    words = ["--operator", "A.npz", "--shape", 48, 40, "--sigma", 0.25]
    cli("restore", "b.npy", *words, "-o", "x.npy")
    assert psnr(np.load("x.npy"), CLEAN) > psnr(NOISY, CLEAN) + 3
