"""Numbers as people type them."""

from fractions import Fraction

from unrolled.errors import InputError


def parse_number(value: object, name: str) -> float:
    """A number, or a quotient such as 25/255."""
    try:
        numerator, slash, denominator = str(value).partition("/")
        return float(Fraction(numerator.strip()) / (Fraction(denominator.strip()) if slash else 1))
    except (ValueError, ZeroDivisionError, OverflowError) as error:
        raise InputError(f"{name} must be a number such as 0.1 or 25/255, not {value!r}") from error
