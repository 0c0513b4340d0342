"""The shortest number in an interval, for thresholds that people read."""

import numpy as np

from qarma.core.base.arrays import Floats

_DIGITS = 17  # all that a float has


def find_shortest(above: Floats, up_to: Floats) -> tuple[Floats, Floats]:
    """For each interval, the roundest number in it, and the step of which that is a multiple.

    A last digit of 5 is rounder than any other. Among equals, the one nearest the middle wins.

    >>> find_shortest(np.array([79.7, 70, 0.121]), np.array([80.2, 76, 0.124]))[0].tolist()
    [80.0, 75.0, 0.122]
    """
    numbers, steps = up_to.astype(np.float64), np.zeros(len(up_to))
    middle = above / 2 + up_to / 2
    with np.errstate(all="ignore"):
        top = np.floor(np.log10(np.maximum(np.abs(above), np.abs(up_to))))
        for digit in range(_DIGITS):
            exponent = top - digit
            scale = 10.0 ** np.abs(exponent)
            for multiple in (10, 5):
                step = multiple * 10.0**exponent
                for shift in (0, 1, -1):
                    whole = (np.rint(middle / step) + shift) * multiple
                    # Dividing by an exact power of ten gives the float that the decimal reads as.
                    number = np.where(exponent < 0, whole / scale, whole * scale) + 0.0
                    is_new = (steps == 0) & (above < number) & (number <= up_to)
                    numbers[is_new], steps[is_new] = number[is_new], step[is_new]
            if steps.all():
                break
    return numbers, steps
