"""`fit.json`: the fit's curves over the test, and the plants that fit about as well."""

from collections.abc import Sequence

from relaytune.control.uncertainty import CandidateModel, Uncertainty, Variant
from relaytune.identify.bend import Bend
from relaytune.identify.valve import Valve
from relaytune.store.result import Part, PlantPart


class CandidatePart(Part):
    weight: float
    model: PlantPart
    nudged: tuple[PlantPart, ...]


class VariantPart(Part):
    model: PlantPart
    slack: float


class UncertaintyPart(Part):
    rivals: tuple[CandidatePart, ...]  # the candidate models. Stored keys keep their names
    variants: tuple[VariantPart, ...] = ()

    @classmethod
    def of(cls, uncertainty: Uncertainty) -> "UncertaintyPart":
        parts = (
            CandidatePart(
                weight=each.weight,
                model=PlantPart.of(each.model),
                nudged=tuple(map(PlantPart.of, each.perturbed)),
            )
            for each in uncertainty.candidates
        )
        variants = (VariantPart(model=PlantPart.of(x), slack=k) for x, k in uncertainty.variants)
        return cls(rivals=tuple(parts), variants=tuple(variants))

    @property
    def plants(self) -> Uncertainty:
        candidates = (
            CandidateModel(each.weight, each.model.plant, tuple(x.plant for x in each.nudged))
            for each in self.rivals
        )
        variants = (Variant(each.model.plant, each.slack) for each in self.variants)
        return Uncertainty(tuple(candidates), tuple(variants))


class FitFile(Part):
    time: Sequence[float] = ()
    fitted: Sequence[float | None] = ()
    uncertainty: UncertaintyPart | None = None
    valve: Sequence[float] = ()  # where a faulty valve stood, at each of `time`
    upset: Sequence[float] = ()  # the effect of a periodic or random disturbance on the PV
    valve_faults: Valve | None = None
    pv_bend: Bend | None = None  # a curve after the dynamics
    regulation_error: float = 0.0  # of a tank's self-regulation, in 1/s
    schedule: Sequence[UncertaintyPart | None] = ()  # at each working point
    pair: Sequence[tuple[PlantPart, PlantPart | None]] = ()  # likely paths to this PV: own, cross
