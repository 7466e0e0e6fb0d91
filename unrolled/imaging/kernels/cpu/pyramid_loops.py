"""Between an image and the planes that a `PyramidBank` reads at each scale.

A scale's mirrored image is split by the parity of its rows and columns into four planes for each
channel. A filter at stride 2 is then a plain sum of shifted planes.
"""

from typing import NamedTuple

from unrolled._native.runtime import Array, inline, kernel


class Scale(NamedTuple):
    height: int
    width: int
    """Both count positions, each of which is 2×2 pixels."""
    margin: int
    """In pixels."""
    pitch: int
    plane: int
    """The length of a plane, with room for whole blocks."""
    blocks: int


@inline
def _mirrored(index: int, size: int) -> int:
    index %= 2 * size
    return min(index, 2 * size - 1 - index)


@inline
def _interior(parity: int, scale: Scale) -> tuple[int, int]:
    """The first column of a plane that lies within the image, and its pixel."""
    first = (scale.margin - parity + 1) // 2
    return first, 2 * first + parity - scale.margin


@kernel
def split(image: Array, scale: Scale, planes: Array, coarser: Array) -> None:
    """Fill one channel's planes, and the next scale's image."""
    for row in range(2 * (scale.height + scale.margin)):
        source = image[_mirrored(row - scale.margin, 2 * scale.height)]
        for parity in range(2):
            start = (row % 2 * 2 + parity) * scale.plane + row // 2 * scale.pitch
            first, pixel = _interior(parity, scale)
            target, inside, pixels = planes[start:], planes[start + first :], source[pixel:]
            for column in range(scale.width):
                inside[column] = pixels[2 * column]
            for edge in range(scale.margin):
                column = edge if edge < first else edge + scale.width
                target[column] = source[_mirrored(2 * column + parity - scale.margin, len(source))]
    half = image.dtype.type(0.5)
    for row in range(scale.height):
        upper, lower, target = image[2 * row], image[2 * row + 1], coarser[row]
        for j in range(scale.width):
            target[j] = (upper[2 * j] + upper[2 * j + 1] + lower[2 * j] + lower[2 * j + 1]) * half


@kernel
def join(image: Array, scale: Scale, planes: Array, coarser: Array) -> None:
    """The adjoint of `split`, which fills the image."""
    half = image.dtype.type(0.5)
    for row in range(2 * scale.height):
        target, source = image[row], coarser[row // 2]
        for j in range(scale.width):
            target[2 * j] = target[2 * j + 1] = source[j] * half
    for row in range(2 * (scale.height + scale.margin)):
        target = image[_mirrored(row - scale.margin, 2 * scale.height)]
        start = row % 2 * 2 * scale.plane + row // 2 * scale.pitch
        shift = scale.margin % 2  # which parity holds the even pixels
        even = planes[start + shift * scale.plane + _interior(shift, scale)[0] :]
        odd = planes[start + (1 - shift) * scale.plane + _interior(1 - shift, scale)[0] :]
        for j in range(scale.width):
            target[2 * j] += even[j]
            target[2 * j + 1] += odd[j]
        for parity in range(2):
            for edge in range(scale.margin):
                column = edge if edge < _interior(parity, scale)[0] else edge + scale.width
                pixel = _mirrored(2 * column + parity - scale.margin, len(target))
                target[pixel] += planes[start + parity * scale.plane + column]
