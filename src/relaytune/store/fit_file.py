"""`fit.json`: the fit's curves over the test, and the plants that fit about as well."""

from collections.abc import Sequence

from relaytune.control.model import Model
from relaytune.control.uncertainty import CandidateModel, Uncertainty
from relaytune.store.result import Part


class PlantPart(Part):
    num: tuple[float, ...]
    den: tuple[float, ...]
    dead_time: float

    @classmethod
    def of(cls, model: Model) -> "PlantPart":
        return cls(num=model.num, den=model.den, dead_time=model.dead_time)

    @property
    def plant(self) -> Model:
        return Model(self.num, self.den, self.dead_time)


class CandidatePart(Part):
    weight: float
    model: PlantPart
    nudged: tuple[PlantPart, ...]


class UncertaintyPart(Part):
    rivals: tuple[CandidatePart, ...]

    @classmethod
    def of(cls, uncertainty: Uncertainty) -> "UncertaintyPart":
        rivals = (
            CandidatePart(
                weight=rival.weight,
                model=PlantPart.of(rival.model),
                nudged=tuple(map(PlantPart.of, rival.perturbed)),
            )
            for rival in uncertainty.candidates
        )
        return cls(rivals=tuple(rivals))

    @property
    def plants(self) -> Uncertainty:
        return Uncertainty(
            tuple(
                CandidateModel(
                    rival.weight, rival.model.plant, tuple(other.plant for other in rival.nudged)
                )
                for rival in self.rivals
            )
        )


class FitFile(Part):
    time: Sequence[float] = ()
    fitted: Sequence[float | None] = ()
    uncertainty: UncertaintyPart | None = None
    valve: Sequence[float] = ()  # where a faulty valve stood, at each of `time`
    upset: Sequence[float] = ()  # what a periodic or wandering load did to the PV
    schedule: Sequence[UncertaintyPart | None] = ()  # at each working point
    pair: Sequence[tuple[PlantPart, PlantPart | None]] = ()  # likely paths to this PV: own, cross
