"""How large an input may be. Each limit is checked from a header, before memory is taken."""

from unrolled.errors import InputError

MAX_PIXELS = 100_000_000
"""Over all the pages of one file."""
BANDS_IN_A_PIXEL = 4
"""A pixel with more bands than this counts as several."""
MAX_PAGES = 100_000
MAX_VALUES = 250_000_000
"""In one matrix, counting the zeros of a sparse one."""


def require_within(pixels: int, limit: int, bands: int = 1, pages: int = 1) -> None:
    if pages > MAX_PAGES:
        raise InputError(f"it has {pages:,} pages, above the limit of {MAX_PAGES:,}")
    counted = max(pixels, pixels * bands // BANDS_IN_A_PIXEL)
    if counted > limit:
        size = f"{pixels:,} pixels"
        size += f" of {bands} bands, which count as {counted:,}" if counted > pixels else ""
        raise InputError(f"it has {size}, above the limit of {limit:,}; raise it with --max-pixels")


def require_few_values(count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"it has {count:,} values, above the limit of {limit:,}")


def with_remedy(error: InputError, flag: str) -> str:
    """The message, with the flag that raises the limit if it is from `require_few_values`.

    The text tells, since the error may have come from another process.
    """
    return f"{error}; raise it with {flag}" if "above the limit" in str(error) else str(error)
