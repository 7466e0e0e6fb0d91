"""A decoding plugin for pydicom, which alone reads neither lossless JPEG nor JPEG-LS."""

from typing import Any

import imagecodecs
import numpy as np

from unrolled.errors import InputError

_JPEG = "1.2.840.10008.1.2.4."
_DECODERS = {
    **dict.fromkeys((f"{_JPEG}51", f"{_JPEG}57", f"{_JPEG}70"), "jpeg8_decode"),
    **dict.fromkeys((f"{_JPEG}80", f"{_JPEG}81"), "jpegls_decode"),
    **dict.fromkeys((f"{_JPEG}{end}" for end in (90, 91, 201, 202, 203)), "jpeg2k_decode"),
}
DECODER_DEPENDENCIES = dict.fromkeys(_DECODERS, ("imagecodecs",))


def is_available(uid: str) -> bool:
    return uid in _DECODERS


def decode(frame: bytes, runner: Any) -> bytes:
    name, options = _DECODERS[runner.transfer_syntax], {}
    if name == "jpeg8_decode" and runner.samples_per_pixel == 3:  # the header names the colours
        options = {"colorspace": "RGB", "outcolorspace": "RGB"}
    values = getattr(imagecodecs, name)(frame, **options)
    shape = runner.rows, runner.columns, runner.samples_per_pixel
    if values.shape == (3, *shape[:2]) != shape:
        values = np.moveaxis(values, 0, -1)
    if values.shape not in (shape, shape[: 2 + (shape[2] > 1)]):
        raise InputError(f"a frame is {values.shape}, but its header says {shape}")
    runner.set_option("planar_configuration", 0)
    return bytes(values.astype(f"<{values.dtype.kind}{-(-runner.bits_allocated // 8)}").data)
