"""The prediction-error problem for a PV that its own output and its partner's both move."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaytune.control.model import Model, Reals
from relaytune.control.pair import Paths
from relaytune.identify.parameters import Guess
from relaytune.identify.prediction_error import Candidate, Problem
from relaytune.identify.structures import Effects, Structure
from relaytune.identify.trace import Moves, Trace

CROSS = "cross "  # begins the name of each of the cross path's parameters
# The relative gain is a ratio of static gains, and those of slower lags would be only noise.
SLOWEST_LAG = 5.0  # lengths of the record


@dataclass(frozen=True)
class CrossPath:
    """Two paths to one PV often pass through one vessel, and so share their slowest pole."""

    structure: Structure
    shared: bool = False

    @property
    def parameters(self) -> tuple[str, ...]:
        slow = ("rate", "growth") if self.shared else ()
        return tuple(name for name in self.structure.parameters if name not in slow)


@dataclass(frozen=True)
class Input:
    """The partner's moves, and how long after each one it was seen."""

    moves: Moves
    late: float = 0.0


class TwoInputs(Problem):
    def __init__(
        self,
        trace: Trace,
        structure: Structure,
        has: Effects,
        partner: Input,
        path: CrossPath | None,
    ) -> None:
        super().__init__(trace, structure, has)
        self.path, self._cross = path, None
        if path:
            theirs = replace(trace, split=None, late=partner.late)
            theirs = theirs.retimed(self.time, self.pv, partner.moves)
            self._cross = Problem(theirs, path.structure, Effects())
            axes = Problem(trace, path.structure, Effects()).axes
            self.axes |= {CROSS + name: axes[name] for name in path.parameters}
            self.names = tuple(self.axes)
        for name in {"rate", CROSS + "rate"} & self.axes.keys():
            self.axes[name] = self.axes[name]._replace(low=1 / SLOWEST_LAG / trace.span)
        first = structure.zeros + 1
        self._rows = slice(first, first + (path.structure.zeros + 1 if path else 0))

    def signals(self, guess: Guess) -> list[Reals]:
        rows = super().signals(guess)
        rows[self._rows.start : self._rows.start] = self._cross_signals(guess)
        return rows

    def _cross_signals(self, guess: Guess) -> list[Reals]:
        count = self._rows.stop - self._rows.start
        return self._cross.signals(self._cross_guess(guess))[:count] if self._cross else []

    def _cross_guess(self, guess: Guess) -> Guess:
        own = self.path.parameters if self.path else ()
        return guess | {name: guess[CROSS + name] for name in own}

    def crossing(self, candidate: Candidate) -> Reals:
        """Return the PV's response to the partner's output."""
        rows = np.array(self._cross_signals(candidate.guess)).reshape(-1, len(self.time))
        return np.asarray(candidate.mix[self._rows] @ rows)

    def paths(self, guess: Guess, mix: Reals) -> Paths:
        cross: Model | None = None
        if self._cross:
            coefficients = self._cross.coefficients(self._cross_guess(guess), mix[self._rows])
            cross = self._cross.model(coefficients)
        return Paths(self.model(self.coefficients(guess, mix)), cross)
