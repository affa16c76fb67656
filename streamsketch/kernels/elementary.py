"""The sine, logarithm and exponential, to a few units in the last place, without the C library.

They are plain arithmetic with no branch, so loops over them vectorise and every machine gets the
same bits. None of them checks its argument.
"""

import math

import numpy as np

from streamsketch.kernels.jit import inline

U, F = np.uint64, np.float64
_LN2 = 0.6931471805599453
_LN2_HIGH, _LN2_LOW = (
    0.6931471803691238,
    1.9082149292705877e-10,
)  # whole multiples of HIGH are exact
_ONE, _ROOT_HALF = U(0x3FF0000000000000), U(0x3FE6A09E667F3BCD)
_FRACTION = U(2**52 - 1)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits

# Taylor series, cut where the next term is below the rounding error.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(12))
_ARTANH = tuple(2 / (2 * k + 1) for k in range(12))
_EXP = tuple(1 / math.factorial(k + 2) for k in range(12))


@inline
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """Twelve terms, in groups of four that do not wait for each other."""
    square = x * x
    low = (c[0] + c[1] * x) + (c[2] + c[3] * x) * square
    middle = (c[4] + c[5] * x) + (c[6] + c[7] * x) * square
    high = (c[8] + c[9] * x) + (c[10] + c[11] * x) * square
    return low + (middle + high * (square * square)) * (square * square)


@inline
def sin_pi(x: float) -> float:
    """sin(πx), for |x| up to 1/2."""
    angle = math.pi * x
    return angle * _polynomial(_SINE, angle * angle)


@inline
def cos_pi(x: float) -> float:
    """cos(πx), for |x| up to 1/2. Near its zeros the subtraction is exact."""
    return sin_pi(0.5 - abs(x))


@inline
def log(x: float) -> float:
    """The natural logarithm of a positive, normal float."""
    # The shift makes the exponent step up at √2, which leaves a mantissa from √½ to √2.
    bits = F(x).view(U) + (_ONE - _ROOT_HALF)
    exponent = U(F(_ROUNDER).view(U) + (bits >> U(52))).view(F) - (_ROUNDER + 1023)
    mantissa = U((bits & _FRACTION) + _ROOT_HALF).view(F)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * _LN2 + ratio * _polynomial(_ARTANH, ratio * ratio)


@inline
def exp(x: float) -> float:
    """e to the power x, for |x| up to 700."""
    shifted = x * (1 / _LN2) + _ROUNDER
    exponent = shifted - _ROUNDER
    rest = (x - exponent * _LN2_HIGH) - exponent * _LN2_LOW
    power_of_two = U((F(shifted).view(U) << U(52)) + _ONE).view(F)
    return power_of_two * (1 + (rest + rest * rest * _polynomial(_EXP, rest)))
