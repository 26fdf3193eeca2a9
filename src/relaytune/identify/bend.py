"""A smooth curve whose slope has one peak or one dip, before or after the plant's dynamics.

It is sinh(power · asinh x) / power, after Jones and Pewsey (2009). A power of 0 gives a titration
curve, and 1 a straight line. Far from the centre, 0.5 gives a square root and 2 a square.
"""

from typing import NamedTuple

import numpy as np

from relaytune.control.model import Reals

_MAX_EXPONENT = 60.0  # keeps sinh finite
_AS_ZERO = 1e-9  # a smaller power is not divided by


class Bend(NamedTuple):
    """`centre` and `width` are in the units of its input. It passes through the origin."""

    centre: float
    width: float
    power: float

    @classmethod
    def from_its_result(cls, centre: float, height: float, power: float) -> "Bend":
        """From a centre and a width in the units of the result. Its slope is 1 at the origin."""
        origin = float(_unbent(np.array(-centre / height), power))
        width = height * float(_slope(np.array(origin), power))
        return cls(-origin * width, width, power)

    def slope(self, x: Reals, at: float = 0.0) -> Reals:
        """Relative to the slope at `at`."""
        return _slope(self._scaled(x), self.power) / _slope(self._scaled(at), self.power)

    def of(self, x: Reals, at: float = 0.0) -> Reals:
        """The curve, scaled to a slope of 1 at `at`."""
        rise = _bent(self._scaled(x), self.power) - _bent(self._scaled(0.0), self.power)
        return np.asarray(self.width * rise / _slope(self._scaled(at), self.power))

    def undone(self, y: Reals) -> Reals:
        """The inverse of `of`, with a slope of 1 at the origin."""
        origin = self._scaled(0.0)
        bent = _bent(origin, self.power) + y * _slope(origin, self.power) / self.width
        return self.centre + self.width * _unbent(bent, self.power)

    def _scaled(self, x: Reals | float) -> Reals:
        return np.asarray((x - self.centre) / self.width)


def _bent(x: Reals, power: float) -> Reals:
    return np.sinh(power * np.arcsinh(x)) / power if power > _AS_ZERO else np.arcsinh(x)


def _slope(x: Reals, power: float) -> Reals:
    return np.asarray(np.cosh(power * np.arcsinh(x)) / np.hypot(1, x))


def _unbent(y: Reals, power: float) -> Reals:
    exponent = np.arcsinh(power * y) / power if power > _AS_ZERO else y
    return np.asarray(np.sinh(np.clip(exponent, -_MAX_EXPONENT, _MAX_EXPONENT)))
