"""Several working points: settings for each, and the one set that holds at all of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from relaytune.control.margins import margins
from relaytune.control.model import DesignError, Model
from relaytune.control.pid import Pid
from relaytune.control.response import responses
from relaytune.control.uncertainty import Uncertainty
from relaytune.tuning.averaging import Averaging, averaging
from relaytune.tuning.design import Design, design
from relaytune.tuning.optimal import JointDesigner, Specification
from relaytune.tuning.rules import Basis, RuleOptions


class Plant(NamedTuple):
    """At one working point."""

    model: Model
    uncertainty: Uncertainty | None
    spec: Specification  # the noise, and so its cap, may differ from point to point


class Row(NamedTuple):
    """`peak` and `cost` are the one set's: its load IAE there, over that of the point's own."""

    own: Design
    peak: float
    cost: float | None  # None where either loop is unstable


class Schedule(NamedTuple):
    rows: list[Row]
    one_set: Design
    tightest: int  # the point at which the one set has its highest peak


def schedule(rule: str, plants: Sequence[Plant], options: RuleOptions) -> Schedule:
    if len({plant.model.sign for plant in plants}) > 1:
        raise DesignError(
            "The plant's gain changes its sign between the working points, so no one action "
            "holds them all. Design each side on its own."
        )
    own = [design(rule, Basis(p.model), p.spec, options, p.uncertainty) for p in plants]

    def peaks(pid: Pid) -> list[float]:
        return [margins(plant.model, pid, plant.spec.scan).peak for plant in plants]

    surge = None
    if rule == "optimal":
        pid = _optimal(plants)
    elif rule == "averaging":
        pid, surge, _ = _averaging(plants, options)
    else:  # a formula knows one plant, so the row that travels best stands for all
        pid = min((row.pid for row in own), key=lambda pid: max(peaks(pid)))
    found = peaks(pid)
    rows = [Row(d, x, _cost(p, pid, d)) for p, d, x in zip(plants, own, found, strict=True)]
    tightest = found.index(max(found))
    model, _, spec = plants[tightest]
    return Schedule(rows, Design(rule, pid, margins(model, pid, spec.scan), surge=surge), tightest)


def _optimal(plants: Sequence[Plant]) -> Pid:
    cap = min(plant.spec.max_noise_gain for plant in plants)
    spec = replace(plants[0].spec, max_noise_gain=cap)
    designer = JointDesigner([(plant.model, plant.uncertainty) for plant in plants], spec)
    try:
        return designer.robust(designer.best())
    except DesignError:
        raise DesignError(
            f"No one set keeps Ms and Mt within {spec.ms:g} at every working point. Use a higher "
            "`--ms`, or design each point on its own and schedule them."
        ) from None


def _averaging(plants: Sequence[Plant], options: RuleOptions) -> Averaging:
    tanks = [(plant.model, plant.uncertainty) for plant in plants]
    try:
        return averaging(tanks, plants[0].spec, options)
    except DesignError as error:
        raise DesignError(f"No one set averages at every working point: {error}.") from None


def _cost(plant: Plant, pid: Pid, own: Design) -> float | None:
    model, scan = plant.model, plant.spec.scan
    if not all(margins(model, each, scan).stable for each in (pid, own.pid)):
        return None
    return responses(model, pid, scan).load_iae / responses(model, own.pid, scan).load_iae
