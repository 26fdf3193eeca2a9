"""Switches the relay early after a large swing, which two long lags would otherwise repeat."""

from dataclasses import dataclass

_LARGE = 0.3  # of the margin to the PV's limit
_HALF_WAY = 0.5  # of the peak: braking from here stops a double integrator on its reference


@dataclass
class Brake:
    """`offset` is added to the relay's reference, in PV units."""

    margin: float
    offset: float = 0.0

    def observe(self, deviation: float, direction: float) -> None:
        """`direction` is the sign of the present level's effect on the PV."""
        if -direction * deviation > max(_LARGE * self.margin, -direction * self.offset / _HALF_WAY):
            self.offset = _HALF_WAY * deviation

    def switch(self, direction: float) -> None:
        """The offset lasts through the braking, or the relay would switch back at once."""
        if direction * self.offset < 0:
            self.offset = 0.0
