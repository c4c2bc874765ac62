"""The coordinates z in which descent moves: log x where a range spans decades, and else x scaled to its range.

A step of one then means about as much in every variable, as a quasi-Newton method's first steps need.
"""

import numpy as np

from bilevel_dsl.ir.expression import Array, Box
from bilevel_dsl.ir.tolerances import FAR

# A positive range whose ends differ by this factor spans decades, and is crossed in logarithms.
_DECADES = 50.0
# Any other finite range has this length, about that of a few decades.
_LENGTH = 10.0
# Of a range from zero, this many decades below its top are scanned. Without a top, they are those around one.
_SCANNED_DECADES, _OPEN_TOP = 2.5, 30.0


class Coordinates:
    def __init__(self, box: Box) -> None:
        lower, upper = np.where(box[0] < -FAR, -np.inf, box[0]), np.where(box[1] > FAR, np.inf, box[1])
        self._box, self._logarithmic = box, (lower > 0) & (upper >= _DECADES * lower)
        self._logarithmic &= np.isfinite(upper) | (lower < 1 / _DECADES)
        width = upper - lower
        self._unit = np.where(np.isfinite(width) & (width > 0), width / _LENGTH, 1.0)
        self.bounds = self.of(box[0]), self.of(box[1])
        self.from_zero = lower == 0
        centre = np.clip(0.0, lower, upper)
        low = np.where(np.isfinite(lower), lower, centre - _OPEN_TOP)
        self._scanned = self.of(low), self.of(np.where(np.isfinite(upper), upper, centre + _OPEN_TOP))

    def of(self, x: Array) -> Array:
        return np.where(self._logarithmic, np.log(np.where(self._logarithmic, x, 1.0)), x / self._unit)

    def x(self, z: Array) -> Array:
        return np.clip(np.where(self._logarithmic, np.exp(np.minimum(z, 100.0)), z * self._unit), *self._box)

    def stretch(self, z: Array) -> Array:
        """The derivative of x by its coordinate."""
        return np.where(self._logarithmic, self.x(z), self._unit)

    def mirrored(self, z: Array) -> Array:
        """The point's image across the middle of the scanned box."""
        return self._scanned[0] + self._scanned[1] - z

    def spread(self, shares: Array | float, geometric: bool = True) -> Array:
        """The point at these shares of the box. With `geometric`, ranges from zero are crossed decade by decade."""
        decades = 10.0 ** (_SCANNED_DECADES * (np.asarray(shares) - 1))
        low, high = self._scanned
        return low + (high - low) * np.where(self.from_zero & geometric, decades, shares)
