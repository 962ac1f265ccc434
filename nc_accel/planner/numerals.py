"""Postgres's arithmetic and spelling for the sums and averages that the proxy writes itself."""

from decimal import Decimal

_SIGNIFICANT = 16
_GROUP = 4
"""Postgres keeps a numeric in groups of this many digits."""


def quotient(total: Decimal, count: int) -> Decimal:
    """A numeric divided by a count, to as many places as Postgres gives it.

    >>> quotient(Decimal("10"), 4), quotient(Decimal("-2.50"), 3)
    (Decimal('2.5000000000000000'), Decimal('-0.83333333333333333333'))
    """
    (weight, first), (count_weight, count_first) = _leading_group(total), _leading_group(Decimal(count))
    expected_weight = weight - count_weight - (first <= count_first)
    places = max(_SIGNIFICANT - expected_weight * _GROUP, -int(total.as_tuple().exponent), 0)
    numerator, denominator = total.as_integer_ratio()
    denominator *= count
    digits = (2 * abs(numerator) * 10**places + denominator) // (2 * denominator)  # Halves round away from zero.
    return Decimal(f"{-digits if numerator < 0 else digits}e-{places}")


def _leading_group(number: Decimal) -> tuple[int, tuple[int, ...]]:
    """The position of the first group of digits that is not 0, and its digits."""
    if not number:
        return 0, ()
    weight, further = divmod(number.adjusted(), _GROUP)
    padding = (0,) * (_GROUP - 1)
    return weight, (padding + number.as_tuple().digits + padding)[further : further + _GROUP]


def write_numeric(number: Decimal) -> bytes:
    """Without an exponent, and without a sign for 0."""
    return format(number if number else number.copy_abs(), "f").encode()


def write_float(number: float) -> bytes:
    """A finite double precision, where `extra_float_digits` is 1 or more.

    >>> write_float(3.0), write_float(1e15), write_float(0.00001)
    (b'3', b'1e+15', b'1e-05')
    """
    text = repr(number)
    if 1e15 <= abs(number) < 1e16:  # Python takes to exponents one power later.
        text = format(Decimal(text).normalize(), "e")
    return text.removesuffix(".0").encode()
