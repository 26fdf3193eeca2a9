"""The best settings for two loops that interact.

The bound on Ms and Mt holds for each loop with the other closed, and with the other in manual.
The cost is the geometric mean of the two disturbance IAEs, which does not depend on any unit.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from relaytune.control.margins import margins
from relaytune.control.model import DesignError, Reals
from relaytune.control.pair import (
    Pair,
    Pids,
    as_peaks,
    controller_responses,
    frequencies,
    inverse_peaks,
    plant_responses,
    relative_gain,
)
from relaytune.control.pid import Pid
from relaytune.control.response import Horizon
from relaytune.control.uncertainty import Uncertainty
from relaytune.tuning.by_rule import Tuning, backed_off
from relaytune.tuning.design import Design, design
from relaytune.tuning.known_plant import KnownPlant
from relaytune.tuning.optimal import SLACK, Designer, Specification, slack_on
from relaytune.tuning.requirements import Requirements

_WEAK_COUPLING = 2 / 3, 5.0  # within this range of the relative gain, single loops can do well
_CONFIDENCE = 0.95
_BACK_OFF_ROUNDS = 6
_CLOSE, _CLOSE_ENOUGH = 0.004, 0.05  # tolerances on Ms: to meet the bound, and to accept detuning
_HORIZON, _HORIZON_POINTS = 25, 2048  # periods of the slower loop

# Either loop may be the one to detune, so the search starts from each case.
_STARTS = ((0.6, 0.6), (0.9, 0.2), (0.2, 0.9))  # of the gains that are best alone
_FIRST_TI = 1.5  # of the integral time that is best alone
_CALMER, _CALMING_STEPS = 0.4, 10  # detunes a start that breaks the bound, in log units
_REACH = 6.0  # log units from the settings that are best alone
_LEAST_TD = 1e-3  # of ti


def design_pair(
    plants: Sequence[KnownPlant],
    requirements: Sequence[Requirements],
    names: Sequence[str],
    pair: Pair,
    likely: Sequence[Pair],
) -> list[Design]:
    """Design both loops, robustly over the `likely` pairs. Raises DesignError if impossible."""
    each = list(zip(plants, requirements, strict=True))
    specs = [asked.specification(plant.noise, asked.fixed_extras) for plant, asked in each]
    try:
        designer = PairDesigner(pair, specs, likely, [x.uncertainty for x in plants])
        best = designer.best()
        if not designer.holds_on_likely(pids := designer.robust(best)):
            raise DesignError("no settings keep the bound on all the models that fit the data")
    except DesignError as error:
        raise DesignError(f"For {' and '.join(names)}, {error}. Try a higher `--ms`.") from None
    notes = list(backed_off(designer.load_iae(pids) / designer.load_iae(best)))
    if not _WEAK_COUPLING[0] < relative_gain(pair) < _WEAK_COUPLING[1]:
        notes.append(
            "The two loops interact strongly, so no pair of single loops will be fast. A "
            "decoupler, or ratio control between their outputs, would do better."
        )
    notes += [
        f"The test shows no path from the output of {names[1 - k]} to the PV of {names[k]}. A "
        "path that is slower than the test would be missed, so try both with `verify --hold`."
        for k in (0, 1)
        if pair[k].cross is None
    ]
    alone = [margins(pair[k].own, pids[k], specs[k].scan) for k in (0, 1)]
    return [design(*each[k], Tuning("optimal", pids[k], alone[k], tuple(notes))) for k in (0, 1)]


class PairDesigner:
    def __init__(
        self,
        pair: Pair,
        specs: Sequence[Specification],
        likely: Sequence[Pair] = (),
        own: Sequence[Uncertainty | None] = (),
    ) -> None:
        """The bound also holds on each variant of a loop's `own` path."""
        variants, self._slacks = [], [1.0]
        for k, known in enumerate(own):
            for variant in known.variants if known else ():
                changed = pair[k]._replace(own=variant.model)
                variants.append((pair[0], changed) if k else (changed, pair[1]))
                self._slacks.append(slack_on(variant, specs[k].ms))
        self._specs, self._scans = specs, [spec.scan for spec in specs]
        self._s = 1j * frequencies(pair, self._scans)
        self._plants = plant_responses([pair, *likely, *variants], self._scans, self._s)
        self._drawn = 1 + len(likely)
        self._seen = [0, *range(self._drawn, self._drawn + len(variants))]  # rows of the plants
        self._bounds = list(self._seen)
        self._ms = np.array([spec.ms for spec in specs])[:, None]
        period = max(s.time_scale(paths.own) for s, paths in zip(self._scans, pair, strict=True))
        self._horizon = Horizon(_HORIZON * period, _HORIZON_POINTS)
        self._in_time = plant_responses([pair], self._scans, self._horizon.s)
        alone = [Designer(p.own, spec).best() for p, spec in zip(pair, specs, strict=True)]
        self._origin = self._encode((alone[0], alone[1]))

    def best(self) -> Pids:
        self._bounds, starts = list(self._seen), []
        for shares in _STARTS:
            first, second = (
                replace(pid, kc=share * pid.kc, ti=_FIRST_TI * pid.ti)
                for share, pid in zip(shares, self._decode(self._origin), strict=True)
            )
            starts.append((first, second))
        if found := self._search(starts):
            return found
        raise DesignError(
            f"no settings keep Ms and Mt within {self._ms.min():g} with both loops closed"
        )

    def robust(self, pids: Pids) -> Pids:
        """Detune `best()` by adding the worst likely pairs as constraints."""
        for _ in range(_BACK_OFF_ROUNDS):
            critical, peak = self._critical(pids)
            if peak <= SLACK + _CLOSE or critical in self._bounds:
                break
            self._bounds.append(critical)
            pids = self._search([pids]) or pids
        return pids

    def holds_on_likely(self, pids: Pids) -> bool:
        return self._critical(pids)[1] <= SLACK + _CLOSE_ENOUGH / float(self._ms.min())

    def load_iae(self, pids: Pids) -> float:
        horizon, plants = self._horizon, self._in_time
        controllers = controller_responses(pids, self._scans, horizon.s)
        own, product = plants.own[:, 0], 1.0
        for k, pid in enumerate(pids):
            other = controllers[1 - k]
            seen = own[k] - plants.round_trip[0] * other / (1 + own[1 - k] * other)
            error = horizon.step(seen / (1 + seen * controllers[k]))
            beyond = pid.ti / pid.kc - error.sum() * horizon.dt  # the signed integral is ti/kc
            product *= horizon.iae(error) + abs(float(beyond))
        return math.sqrt(product)

    def _critical(self, pids: Pids) -> tuple[int, float]:
        """Return the likely pair at the 95 % quantile, and its Ms or Mt divided by the bound."""
        found = inverse_peaks(self._plants, controller_responses(pids, self._scans, self._s))
        margin = (found * self._ms).min(axis=(0, 1, 2))[: self._drawn]
        order = np.argsort(np.where(margin > 0, -margin, 1 - margin))  # nearly stable ones first
        at = int(order[int(_CONFIDENCE * (len(order) - 1))])
        return at, float(as_peaks(margin)[at])

    def _search(self, starts: Sequence[Pids]) -> Pids | None:
        plants = self._plants.rows(self._bounds)
        limits = self._ms * np.array(self._slacks + [SLACK] * (len(self._bounds) - len(self._seen)))
        kept: list[Pids] = []

        def margin(x: Reals) -> Reals:
            """Each element is negative if its constraint is broken."""
            pids = self._decode(x)
            controllers = controller_responses(pids, self._scans, self._s)
            found = inverse_peaks(plants, controllers) * limits - 1
            quiet = [
                1 - pid.noise_gain(spec.scan) / spec.max_noise_gain
                for pid, spec in zip(pids, self._specs, strict=True)
            ]
            return np.append(found, quiet)

        def cost(x: Reals) -> float:
            return math.log(self.load_iae(self._decode(x)))

        def keeps(x: Reals) -> bool:
            return bool(margin(x).min() > -_CLOSE / self._ms.max())

        calmer = _CALMER * np.concatenate([[-1, 0.5, 0][: 2 + s.derivative] for s in self._specs])
        for x in map(self._encode, starts):
            steps = (x + step * calmer for step in range(_CALMING_STEPS))
            if (start := next(filter(keeps, steps), None)) is None:
                continue
            visited = [start]
            minimize(  # type: ignore[call-overload]
                cost,
                start,
                method="SLSQP",
                bounds=self._ranges(),
                constraints={"type": "ineq", "fun": margin},
                callback=lambda x, visited=visited: visited.append(x.copy()),
                options={"ftol": 1e-4, "eps": 1e-4, "maxiter": 40},
            )
            kept += map(self._decode, filter(keeps, visited))
        return min(kept, key=self.load_iae, default=None)

    def _ranges(self) -> list[tuple[float, float]]:
        ranges, origin = [], iter(self._origin.tolist())
        for spec in self._specs:
            ranges += [(x - _REACH, x + _REACH) for x in (next(origin), next(origin))]
            if spec.derivative:
                next(origin)
                ranges.append((math.log(_LEAST_TD), math.log(0.25 if spec.series else 2.0)))
        return ranges

    def _encode(self, pids: Pids) -> Reals:
        each = (
            [pid.kc, pid.ti, max(pid.td / pid.ti, _LEAST_TD)][: 2 + spec.derivative]
            for pid, spec in zip(pids, self._specs, strict=True)
        )
        return np.asarray(np.log(np.concatenate(list(each))))

    def _decode(self, x: Reals) -> Pids:
        values, pids = iter(np.exp(x).tolist()), []
        for spec in self._specs:
            kc, ti = next(values), next(values)
            pids.append(Pid(kc, ti, ti * next(values) if spec.derivative else 0.0))
        return pids[0], pids[1]
