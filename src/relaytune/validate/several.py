"""The measures of several models at once: a pair of loops, or the stretches of one loop's log."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relaytune.control.margins import margins
from relaytune.control.model import DesignError, Model
from relaytune.control.pair import Pair, relative_gain
from relaytune.control.pid import Pid, Scan
from relaytune.control.uncertainty import QUANTILES
from relaytune.formatting import estimate, number
from relaytune.tuning.optimal import Specification
from relaytune.tuning.pair import PairDesigner


@dataclass(frozen=True, eq=False)
class PairCase:
    names: Sequence[str]
    pair: Pair
    likely: Sequence[Pair]  # the pairs of models that fit the data about as well
    specs: Sequence[Specification]

    @cached_property
    def _relative_gains(self) -> tuple[float, float, float]:
        """The fitted one, and the ends of its 90 % interval."""
        gains = [relative_gain(each) for each in (self.pair, *self.likely)]
        low, high = np.quantile(gains, QUANTILES).tolist()
        return gains[0], low, high

    @property
    def highest_relative_gain(self) -> float:
        return max(self._relative_gains)

    @property
    def other_pairing(self) -> str:
        (gain, low, high), (first, second) = self._relative_gains, self.names
        why = "each output acts mostly through the other loop"
        why = "closing either loop would reverse the other's action" if gain < 0 else why
        return (
            f"The relative gain is {estimate(gain, (low, high))}, so {why}. If {first} moved the "
            f"output of {second}, and {second} that of {first}, it would be about "
            f"{number(1 - gain, digits=2)}."
        )

    @cached_property
    def cost(self) -> float:
        """The disturbance IAE of settings that suit all likely pairs, over the best settings'."""
        specs = [replace(spec, ms=Specification.ms) for spec in self.specs]
        try:
            designer = PairDesigner(self.pair, specs, self.likely)
            safe = designer.robust(best := designer.best())
        except DesignError:
            return math.inf
        holds = designer.holds_on_likely(safe)
        return designer.load_iae(safe) / designer.load_iae(best) if holds else math.inf


@dataclass(frozen=True, eq=False)
class StretchesCase:
    """The model and the settings from each stretch of a routine record that gave any."""

    found: Sequence[tuple[Model, Pid]]
    scan: Scan

    @cached_property
    def worst_peaks(self) -> list[float]:
        """For each stretch's settings, the highest Ms or Mt on any stretch's model."""
        return [
            max(
                margins(model, pid, self.scan).peak if model.sign == own.sign else math.inf
                for model, _ in self.found
            )
            for own, pid in self.found
        ]

    @property
    def ratio(self) -> float:
        """The largest ratio between two stretches' gains, or between their integral gains."""
        pairs = itertools.permutations([pid for _, pid in self.found], 2)
        return max(max(a.kc / b.kc, a.kc / a.ti * b.ti / b.kc) for a, b in pairs)
