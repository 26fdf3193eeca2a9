"""What every simulated plant offers."""

from abc import ABC, abstractmethod

from relaytune.control.model import Model


class Plant(ABC):
    output0: float  # the input at which it rests
    load_per_output = 1.0  # the load that moves the PV about as much as one unit of output

    def __init__(self) -> None:
        self.time = 0.0

    @property
    @abstractmethod
    def pv(self) -> float: ...

    @property
    @abstractmethod
    def rough_model(self) -> Model:
        """A model that is good enough for the simulated controller's first settings."""

    @property
    def signals(self) -> dict[str, float]:
        """Other measurements, for interlocks."""
        return {}

    @abstractmethod
    def advance(self, until: float, output: float, load: float) -> None:
        """Run from `time` to `until` with this output and load."""
