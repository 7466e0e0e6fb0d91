"""What a DICOM header must say once its pixels have changed (PS3.3)."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

_STALE = (
    *("SmallestImagePixelValue", "LargestImagePixelValue", "HistogramSequence"),
    *("SmallestPixelValueInSeries", "LargestPixelValueInSeries", "IconImageSequence"),
    *("SmallestImagePixelValueInPlane", "LargestImagePixelValueInPlane"),
    *("ExtendedOffsetTable", "ExtendedOffsetTableLengths", "EncapsulatedPixelDataValueTotalLength"),
    *("DigitalSignaturesSequence", "MACParametersSequence"),
)
_ALWAYS_LOSSY = ("1.2.840.10008.1.2.4.50", "1.2.840.10008.1.2.4.51", "1.2.840.10008.1.2.4.81")
_SPACINGS = (
    *("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing"),
    *("ImagePlanePixelSpacing", "ObjectPixelSpacingInCenterOfBeam", "ReconstructionPixelSpacing"),
)
# Places that count pixels from 1, and an ultrasound region's, which count from 0.
_OUTLINES = "Shutter", "Collimator"
_FIRST_EDGES, _LAST_EDGES = (
    ("LeftVertical", "UpperHorizontal"),
    ("RightVertical", "LowerHorizontal"),
)
_OVERLAYS = range(0x6000, 0x6020, 2)
_OVERLAY_ROWS, _OVERLAY_COLUMNS, _OVERLAY_ORIGIN, _OVERLAY_DATA = 0x10, 0x11, 0x50, 0x3000


def holder_of(file: Any, frame: int, group: str) -> Any:
    """Where a frame's attributes of this functional group are: its own, shared, or the file's."""
    groups = [*file.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]]
    groups += file.get("SharedFunctionalGroupsSequence", [])
    return next((item for each in groups for item in each.get(group, [])), file)


def mark_as_derived(file: Any, pydicom: Any) -> None:
    source = pydicom.Dataset()
    source.ReferencedSOPClassUID = file.get("SOPClassUID")
    source.ReferencedSOPInstanceUID = file.get("SOPInstanceUID")
    is_enhanced = "SharedFunctionalGroupsSequence" in file
    if source.ReferencedSOPInstanceUID and not is_enhanced:
        file.SourceImageSequence = [source]
    file.SOPInstanceUID = file.file_meta.MediaStorageSOPInstanceUID = pydicom.uid.generate_uid()
    if file.get("SeriesInstanceUID"):  # the same for every slice of a series
        file.SeriesInstanceUID = pydicom.uid.generate_uid(entropy_srcs=[file.SeriesInstanceUID])
    kinds = file.get("ImageType") or []
    second = "PRIMARY" if is_enhanced else "SECONDARY"  # C.8.16.1.2 allows nothing else
    file.ImageType = ["DERIVED", second, *([] if isinstance(kinds, str) else kinds[2:])]
    for holder in _holders(file):
        if not isinstance(kinds := holder.get("FrameType") or "", str):
            holder.FrameType = ["DERIVED", *kinds[1:]]
    if file.file_meta.TransferSyntaxUID in _ALWAYS_LOSSY:
        file.LossyImageCompression = "01"
    for keyword in _STALE:
        file.pop(keyword, None)


def larger(old: Any, scale: int) -> Any:
    """The header for pixels that are `scale` times as fine, and cover the same ground."""
    file, shift = copy.deepcopy(old), (1 / scale - 1) / 2  # of the first centre, in old pixels
    for frame in range(int(old.get("NumberOfFrames") or 1)):
        position = holder_of(old, frame, "PlanePositionSequence").get("ImagePositionPatient")
        axes = holder_of(old, frame, "PlaneOrientationSequence").get("ImageOrientationPatient")
        spacing = holder_of(old, frame, "PixelMeasuresSequence").get("PixelSpacing")
        if position and axes and spacing:
            pixel = np.array(spacing[::-1], float) @ np.array(axes, float).reshape(2, 3)
            holder = holder_of(file, frame, "PlanePositionSequence")
            holder.ImagePositionPatient = _decimals(np.array(position, float) + shift * pixel)
    if old.get("RTImagePosition") and old.get("ImagePlanePixelSpacing"):
        pixel = np.array(old.ImagePlanePixelSpacing[::-1], float) * (1, -1)
        file.RTImagePosition = _decimals(np.array(old.RTImagePosition, float) + shift * pixel)
    for holder in _holders(file):
        for keyword in filter(holder.get, _SPACINGS):
            steps = np.array(holder.get(keyword), float) / scale
            holder[keyword].value = _decimals(steps) if holder[keyword].VR == "DS" else list(steps)
        _enlarge_outlines(holder, scale)
    for region in file.get("SequenceOfUltrasoundRegions", []):
        _enlarge_region(region, scale)
    for group in _OVERLAYS:
        if (group, _OVERLAY_DATA) in file:
            _enlarge_overlay(file, group, scale)
    return file


def _holders(file: Any) -> Iterator[Any]:
    """The file, and every item of its functional groups."""
    yield file
    for name in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        for group in file.get(name, []):
            yield from (item for each in group if each.VR == "SQ" for item in each.value)


def _decimals(values: Any) -> list[str]:
    """A decimal string has 16 characters at most."""
    return [f"{value:.9g}" for value in values]


def _rescale(holder: Any, key: Any, scale: int, offset: int) -> None:
    if key in holder and not holder[key].is_empty:
        holder[key].value = (np.array(holder[key].value, int) * scale + offset).tolist()


def _enlarge_outlines(holder: Any, scale: int) -> None:
    for kind in _OUTLINES:
        for edge in (*_FIRST_EDGES, *_LAST_EDGES):
            _rescale(holder, f"{kind}{edge}Edge", scale, (1 - scale) * (edge in _FIRST_EDGES))
        _rescale(holder, f"RadiusOfCircular{kind}", scale, 0)
        for points in ("CenterOfCircular", "VerticesOfThePolygonal"):
            _rescale(holder, points + kind, scale, -(scale // 2))


def _enlarge_region(region: Any, scale: int) -> None:
    for axis in "XY":
        _rescale(region, f"RegionLocationMin{axis}0", scale, 0)
        _rescale(region, f"RegionLocationMax{axis}1", scale, scale - 1)
        _rescale(region, f"ReferencePixel{axis}0", scale, scale // 2)
        if region.get(keyword := f"PhysicalDelta{axis}"):
            region[keyword].value /= scale


def _enlarge_overlay(file: Any, group: int, scale: int) -> None:
    bits = file.overlay_array(group).repeat(scale, -2).repeat(scale, -1)
    packed = np.packbits(bits.ravel(), bitorder="little").tobytes()
    file[group, _OVERLAY_DATA].value = packed + bytes(len(packed) % 2)
    for element in (_OVERLAY_ROWS, _OVERLAY_COLUMNS, _OVERLAY_ORIGIN):
        _rescale(file, (group, element), scale, (1 - scale) * (element == _OVERLAY_ORIGIN))
