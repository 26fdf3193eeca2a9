"""The likely models, which fit the data nearly as well as the best one."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from relaytune.control.model import Complexes, Model, Reals

PERTURBATION = 1e-4  # in standard deviations: small enough for the response to move linearly
QUANTILES = (0.05, 0.95)  # the ends of an interval
_DRAWS = 200
_ACROSS_A_PEAK = (-0.6, 0.0, 0.6)  # in half-widths: 30° of phase apart
Interval = tuple[float, float]


class Variant(NamedTuple):
    """The plant in a part of the data where the model is off."""

    model: Model
    slack: float  # the factor by which Ms and Mt may exceed their bound there


@dataclass(frozen=True)
class CandidateModel:
    """A fitted model, its probability, and a perturbed copy for each axis of its covariance."""

    weight: float
    model: Model
    perturbed: tuple[Model, ...]

    @cached_property
    def _coefficients(self) -> Reals:
        """Scale the numerator to end in 1, so that 1/G is linear in them, as in `draw`."""
        return np.array(
            [
                [*np.divide([*model.num, *model.den], model.num[-1]), model.dead_time]
                for model in (self.model, *self.perturbed)
            ]
        )

    def moved(self, steps: Reals) -> Model:
        """Move the model by `steps` standard deviations. Complex poles are kept stable."""
        centre, perturbed = self._coefficients[0], self._coefficients[1:]
        moved = centre + steps @ (perturbed - centre) / PERTURBATION
        num, den = np.split(moved[:-1], [len(self.model.num)])
        return Model(_damped(num), _damped(den), max(float(moved[-1]), 0.0))


def _damped(coefficients: Reals) -> tuple[float, ...]:
    roots = np.roots(coefficients) if len(coefficients) > 2 else np.empty(0)
    growing = (roots.imag != 0) & (roots.real > 0)
    if growing.any():
        coefficients = coefficients[0] * np.poly(np.where(growing, -roots.conj(), roots)).real
    return tuple(coefficients.tolist())


@dataclass(frozen=True)
class Uncertainty:
    candidates: tuple[CandidateModel, ...]
    variants: tuple[Variant, ...] = ()

    @cached_property
    def steps(self) -> list[Reals]:
        """For each candidate, a row per likely model: its offsets in standard deviations."""
        rng = np.random.default_rng(0)
        halves = [
            rng.standard_normal((max(1, round(each.weight * _DRAWS / 2)), len(each.perturbed)))
            for each in self.candidates
        ]
        return [np.vstack([half, -half]) for half in halves]

    @cached_property
    def _ringing(self) -> list[list[Model]]:
        """The likely models of each resonant candidate. A sharp peak cannot be linearised."""
        return [
            list(map(candidate.moved, steps)) if len(candidate.model.light_pairs) else []
            for candidate, steps in zip(self.candidates, self.steps, strict=True)
        ]

    def refined(self, w: Reals) -> Reals:
        """Return the grid with points added at each likely model's resonance."""
        roots = [root for plants in self._ringing for plant in plants for root in plant.light_pairs]
        return np.union1d(w, np.abs(roots)[:, None] + np.outer(np.real(roots), _ACROSS_A_PEAK))

    def draw(self, w: Reals) -> Complexes:
        """Return the frequency responses of the likely models, one per row, from a fixed seed.

        The error is applied to 1/G, which is exact for a slow pole and suits any structure.
        """
        s, rows = 1j * w, []
        for candidate, steps, ringing in zip(
            self.candidates, self.steps, self._ringing, strict=True
        ):
            if ringing:
                rows += [plant.at(s) for plant in ringing]
                continue
            centre = candidate.model.at(s)
            axes = np.array(
                [(other.at(s) / centre - 1) / PERTURBATION for other in candidate.perturbed]
            )
            rows.append(centre / (1 - steps @ axes))
        return np.vstack(rows)

    def ultimates(self, model: Model, period: float = 0.0) -> tuple[Reals, Reals] | None:
        """Return Ku and Pu of each likely model, for a scan of `period` seconds."""
        plant = model.sampled(period)
        if plant.ultimate is None:
            return None
        if model.resonance and any(self._ringing):  # no shared grid resolves every crossing
            plants = [
                other
                for candidate, steps, ringing in zip(
                    self.candidates, self.steps, self._ringing, strict=True
                )
                for other in ringing or [candidate.model] * len(steps)
            ]
            points = np.array([p for other in plants if (p := other.sampled(period).ultimate)])
            return (points[:, 0], points[:, 1]) if len(points) else None
        w = 2 * np.pi / plant.ultimate.pu * np.geomspace(1 / 4, 4, 121)
        ratio = self.draw(w) / model.at(1j * w)
        lag = -plant.phase(w) - np.angle(ratio)
        log_gain = np.log(abs(ratio * plant.at(1j * w)))
        lag = np.maximum.accumulate(lag, axis=1)
        log_w = np.array([np.interp(np.pi, row, np.log(w)) for row in lag])
        ku = [-np.interp(x, np.log(w), row) for x, row in zip(log_w, log_gain, strict=True)]
        return np.exp(ku), 2 * np.pi / np.exp(log_w)


def interval(values: Reals, estimate: float) -> Interval:
    """Return the central 90 % of the values, widened if necessary to contain the estimate."""
    low, high = np.quantile(values, QUANTILES)
    return min(float(low), estimate), max(float(high), estimate)
