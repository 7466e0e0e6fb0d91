"""The eight orientations of EXIF and TIFF."""

from unrolled.imaging.io.picture import Pixels


def as_shown(pixels: Pixels, orientation: int) -> Pixels:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return pixels


def as_stored(pixels: Pixels, orientation: int) -> Pixels:
    """The inverse of `as_shown`. All but the two quarter turns are their own."""
    return as_shown(pixels, {6: 8, 8: 6}.get(orientation, orientation))
