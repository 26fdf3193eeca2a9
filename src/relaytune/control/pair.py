"""Two loops that interact: their relative gain, their margins, and the best settings for both.

The bound holds for each loop with the other closed, and with the other in manual. The cost is
the geometric mean of each PV's IAE after a load at its own output, which no unit changes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from relaytune.control.margins import holds
from relaytune.control.model import Complexes, DesignError, Model, Reals
from relaytune.control.pid import Pid, Scan
from relaytune.control.response import Horizon
from relaytune.tuning.optimal import SLACK, Designer, Specification

Pids = tuple[Pid, Pid]
_STILL = 1e-9  # of the slower loop's frequency: stands for rest, which an integrator never finds
_CONFIDENCE = 0.95
_BACK_OFF_ROUNDS = 6
_CLOSE, _CLOSE_ENOUGH = 0.004, 0.05  # of a peak: to keep the bound, and to trust the back-off
_HORIZON, _HORIZON_POINTS = 25, 2048  # periods of the slower loop

# The search. Either loop may be the one that yields, so it starts from each case.
_STARTS = ((0.6, 0.6), (0.9, 0.2), (0.2, 0.9))  # of the gains that are best alone
_FIRST_TI = 1.5  # of the integral time that is best alone
_CALMER, _CALMING_STEPS = 0.4, 10  # a start that breaks the bound is calmed so, in log units
_REACH = 6.0  # log units from the settings that are best alone
_LEAST_TD = 1e-3  # of ti


class Paths(NamedTuple):
    """To one PV: from its own output, and from its partner's if that reaches it."""

    own: Model
    cross: Model | None


Pair = tuple[Paths, Paths]


def relative_gain(pair: Pair) -> float:
    """Bristol's (1966): a loop's gain with its partner in manual, over that with it closed."""
    (first, to_first), (second, to_second) = pair
    if to_first is None or to_second is None:
        return 1.0
    s = np.array([_STILL / max(first.time_scale, second.time_scale)])
    rest = float(1 - (to_first.at(s) * to_second.at(s) / first.at(s) / second.at(s))[0].real)
    return 1 / rest if rest else math.inf


class _Responses(NamedTuple):
    """A row for each pair, as the controllers see it, and with their signs taken out."""

    own: Complexes  # for each loop
    phase: Reals
    right_sign: np.ndarray
    round_trip: Complexes  # the product of the two cross paths

    def rows(self, chosen: Sequence[int]) -> "_Responses":
        at = list(chosen)
        return _Responses(
            self.own[:, at], self.phase[:, at], self.right_sign[:, at], self.round_trip[at]
        )


def _responses(pairs: Sequence[Pair], scans: Sequence[Scan], s: Complexes) -> _Responses:
    signs = [paths.own.sign for paths in pairs[0]]
    own = [[pair[k].own.sampled(scans[k].period) for pair in pairs] for k in (0, 1)]
    late = signs[0] * signs[1] * np.exp(-s * (scans[0].period + scans[1].period) / 2)
    trips = [a.cross.at(s) * b.cross.at(s) if a.cross and b.cross else 0 * s for a, b in pairs]
    return _Responses(
        np.array([[signs[k] * model.at(s) for model in own[k]] for k in (0, 1)]),
        np.array([[model.phase(s.imag) for model in models] for models in own]),
        np.array([[model.sign == signs[k] for model in own[k]] for k in (0, 1)]),
        late * np.array(trips),
    )


def _frequencies(pair: Pair, scans: Sequence[Scan]) -> Reals:
    periods = [scan.time_scale(paths.own) for scan, paths in zip(scans, pair, strict=True)]
    w: Reals = 2 * np.pi * np.geomspace(1e-4 / max(periods), 30 / min(periods), 800)
    for model in filter(None, (*pair[0], *pair[1])):
        w = model.refined(w, fineness=2)
    return w


def _distances(plants: _Responses, controllers: Complexes) -> Reals:
    """1/Ms and 1/Mt; each alone and with the other closed; of each loop; on each pair.

    They pass through 0 as a loop is lost, and are negative beyond, so a search can find its way.
    """
    alone = plants.own * controllers[:, None]
    coupling = 1 - plants.round_trip * controllers.prod(axis=0) / (1 + alone).prod(axis=0)
    closed = (1 + alone) * coupling - 1
    held = plants.right_sign & np.array(
        [holds(abs(alone[k]), plants.phase[k], np.angle(controllers[k])) for k in (0, 1)]
    )
    # With each loop stable alone, the two are stable together unless this circles the origin.
    winds = abs(np.unwrap(np.angle(coupling))[:, -1]) > np.pi
    together = held.all(axis=0) & ~winds & (coupling[:, 0].real > 0)
    loops = np.array([alone, closed])
    gap, stable = abs(1 + loops), np.array([held, [together, together]])
    distances = np.array([gap.min(axis=-1), (gap / (abs(loops) + 1e-300)).min(axis=-1)])
    return np.asarray(np.where(stable, distances, -distances))


def _as_peaks(distances: Reals) -> Reals:
    return np.where(distances > 0, 1 / np.maximum(distances, 1e-300), np.inf)


def _controllers(pids: Pids, scans: Sequence[Scan], s: Complexes) -> Complexes:
    return np.array([pid.at(s, scan) for pid, scan in zip(pids, scans, strict=True)])


def peaks(pair: Pair, pids: Pids, scans: Sequence[Scan]) -> Reals:
    """max(Ms, Mt) of each loop: a row with its partner in manual, and a row with it closed."""
    s = 1j * _frequencies(pair, scans)
    found = _distances(_responses([pair], scans, s), _controllers(pids, scans, s))
    return _as_peaks(found.min(axis=0)[..., 0])


class PairDesigner:
    """`likely` are the pairs that the data cannot tell from the fitted one."""

    def __init__(
        self, pair: Pair, specs: Sequence[Specification], likely: Sequence[Pair] = ()
    ) -> None:
        self._specs, self._scans = specs, [spec.scan for spec in specs]
        self._s = 1j * _frequencies(pair, self._scans)
        self._plants = _responses([pair, *likely], self._scans, self._s)
        self._bounds = [0]  # rows of the plants
        self._ms = np.array([spec.ms for spec in specs])[:, None]
        period = max(s.time_scale(paths.own) for s, paths in zip(self._scans, pair, strict=True))
        self._horizon = Horizon(_HORIZON * period, _HORIZON_POINTS)
        self._in_time = _responses([pair], self._scans, self._horizon.s)
        alone = [Designer(p.own, spec).best() for p, spec in zip(pair, specs, strict=True)]
        self._origin = self._encode((alone[0], alone[1]))

    def best(self) -> Pids:
        """On the fitted pair alone."""
        self._bounds, starts = [0], []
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
        """Back off from `best()`, by adding as bounds the likely pairs that it treats worst."""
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
        controllers, own, product = (
            _controllers(pids, self._scans, horizon.s),
            plants.own[:, 0],
            1.0,
        )
        for k, pid in enumerate(pids):
            other = controllers[1 - k]
            seen = own[k] - plants.round_trip[0] * other / (1 + own[1 - k] * other)
            error = horizon.step(seen / (1 + seen * controllers[k]))
            beyond = pid.ti / pid.kc - error.sum() * horizon.dt  # the signed integral is ti/kc
            product *= horizon.iae(error) + abs(float(beyond))
        return math.sqrt(product)

    def _critical(self, pids: Pids) -> tuple[int, float]:
        """The likely pair at the edge of our confidence, and its peak over the bound."""
        found = _distances(self._plants, _controllers(pids, self._scans, self._s))
        margin = (found * self._ms).min(axis=(0, 1, 2))
        order = np.argsort(
            np.where(margin > 0, -margin, 1 - margin)
        )  # nearly stable ones come first
        at = int(order[int(_CONFIDENCE * (len(order) - 1))])
        return at, float(_as_peaks(margin)[at])

    def _search(self, starts: Sequence[Pids]) -> Pids | None:
        plants = self._plants.rows(self._bounds)
        limits = self._ms * np.array([1.0, *[SLACK] * (len(self._bounds) - 1)])
        kept: list[Pids] = []

        def margin(x: Reals) -> Reals:
            """Not negative wherever a bound is kept."""
            pids = self._decode(x)
            found = _distances(plants, _controllers(pids, self._scans, self._s)) * limits - 1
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
