"""The classic tuning rules, each with its source and the plants that it was made for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from relaytune.control.forms import from_series
from relaytune.control.model import DesignError
from relaytune.control.pid import Pid
from relaytune.control.reduction import tangent
from relaytune.tuning.ciancone import ciancone_correlation
from relaytune.tuning.known_plant import KnownPlant


@dataclass(frozen=True)
class RuleOptions:
    """The user's choices within a rule, from `[design]`."""

    derivative: bool = False
    tau_c: float | None = None
    peak_db: float | None = None
    phase_margin: float = 45.0
    tune_for: Literal["load", "setpoint"] = "load"
    largest_load: float | None = None
    max_deviation: float | None = None


def ziegler_nichols(plant: KnownPlant, options: RuleOptions) -> Pid:
    ku, pu = plant.ultimate_point()
    return Pid(0.6 * ku, pu / 2, pu / 8) if options.derivative else Pid(ku / 2.2, pu / 1.2)


def tyreus_luyben(plant: KnownPlant, options: RuleOptions) -> Pid:
    ku, pu = plant.ultimate_point()
    if options.peak_db is not None:
        if options.derivative:
            raise DesignError("`--peak-db` gives a PI only; use `--controller pi`")
        return _pi_for_peak(2 * math.pi / (pu * ku), pu / 4, options.peak_db)
    if options.derivative:
        return Pid(ku / 2.2, 2.2 * pu, pu / 6.3)
    if plant.model and plant.model.integrating and not len(plant.model.poles):
        slope, dead_time = plant.integrator()
        return Pid(0.487 / (slope * dead_time), 8.75 * dead_time)
    return Pid(ku / 3.22, 2.2 * pu)


def _pi_for_peak(slope: float, dead_time: float, peak_db: float) -> Pid:
    """Find the shortest ti at which some gain keeps Mt within `peak_db` on an integrator."""
    s = 1j * np.geomspace(1e-4, 3, 3000)

    def best_gain(ti: float) -> tuple[float, float]:
        shape = np.exp(-s) / s * (1 + 1 / (ti * s))
        found = minimize_scalar(
            lambda k: float(abs(k * shape / (1 + k * shape)).max()), bounds=(0.05, 0.9)
        )
        return float(found.x), 20 * math.log10(found.fun)

    ti = float(brentq(lambda ti: best_gain(ti)[1] - peak_db, 2.0, 1000.0))
    return Pid(best_gain(ti)[0] / (slope * dead_time), ti * dead_time)


def kim(plant: KnownPlant, options: RuleOptions) -> Pid:
    """Without a delayed-relay test, use the cycle that the model predicts for one."""
    if plant.delayed_relay:
        return Pid(plant.delayed_relay.gain, plant.delayed_relay.period)
    if plant.model is None:
        return Pid(*plant.ultimate_point())
    w = plant.model.frequency_at(options.phase_margin - 180)
    if w is None:
        raise DesignError(f"the model's phase never falls to {options.phase_margin - 180:g}°")
    return Pid(float(1 / abs(plant.model.at(np.array([1j * w]))[0])), 2 * math.pi / w)


def reaction_curve(plant: KnownPlant, options: RuleOptions) -> Pid:
    slope, theta = plant.tangent or tangent(plant.full_model())
    if options.derivative:
        return Pid(1.2 / (theta * slope), 2 * theta, theta / 2)
    return Pid(0.9 / (theta * slope), 3.33 * theta)


def direct_synthesis(plant: KnownPlant, options: RuleOptions) -> Pid:
    k, tau, theta = plant.first_order()
    return Pid(tau / (k * ((options.tau_c or theta) + theta)), tau)


def imc(plant: KnownPlant, options: RuleOptions) -> Pid:
    if not options.derivative:
        return direct_synthesis(plant, options)
    k, tau, theta = plant.first_order()
    ti = tau + theta / 2
    return Pid(ti / (k * ((options.tau_c or theta) + theta / 2)), ti, tau * theta / (2 * ti))


def simc(plant: KnownPlant, options: RuleOptions) -> Pid:
    k, tau, second, theta = plant.lags(keep_second=options.derivative)
    reach = (options.tau_c or theta) + theta
    kc = 1 / (k * reach) if math.isinf(tau) else tau / (k * reach)
    return from_series(kc, min(tau, 4 * reach), second)


def hagglund_astrom(plant: KnownPlant, options: RuleOptions) -> Pid:
    if plant.full_model().integrating:  # the formula's limit for a long lag
        slope, theta = plant.integrator()
        return Pid(0.28 / (slope * theta), 7.13 * theta)
    k, tau, theta = plant.first_order()
    ti = 0.33 * theta + 6.8 * tau * theta / (10 * theta + tau)
    return Pid(0.14 / k + 0.28 * tau / (theta * k), ti)


def amigo(plant: KnownPlant, options: RuleOptions) -> Pid:
    if plant.full_model().integrating:  # the formulas' limits for a long lag
        slope, theta = plant.integrator()
        if options.derivative:
            return Pid(0.45 / (slope * theta), 8 * theta, 0.5 * theta)
        return Pid(0.35 / (slope * theta), 13.35 * theta)
    k, tau, _, theta = plant.lags()
    if options.derivative:
        ti = theta * (0.4 * theta + 0.8 * tau) / (theta + 0.1 * tau)
        return Pid((0.2 + 0.45 * tau / theta) / k, ti, 0.5 * theta * tau / (0.3 * theta + tau))
    kc = 0.15 / k + (0.35 - theta * tau / (theta + tau) ** 2) * tau / (k * theta)
    return Pid(kc, 0.35 * theta + 13 * theta * tau**2 / (tau**2 + 12 * theta * tau + 7 * theta**2))


_Power = tuple[float, float]  # A and B of A·(θ/τ)^B


def _power_law(plant: KnownPlant, p: _Power, i: _Power, d: _Power = (0.0, 0.0)) -> Pid:
    """The three correlations give K·kc, τ/ti and td/τ."""
    k, tau, theta = plant.first_order()
    gain, rate, lead = (a * (theta / tau) ** b for a, b in (p, i, d))
    return Pid(gain / k, tau / rate, tau * lead)


def itae_load(plant: KnownPlant, options: RuleOptions) -> Pid:
    if options.derivative:
        return _power_law(plant, p=(1.357, -0.947), i=(0.842, -0.738), d=(0.381, 0.995))
    return _power_law(plant, p=(0.859, -0.977), i=(0.674, -0.680))


def itae_setpoint(plant: KnownPlant, options: RuleOptions) -> Pid:
    _, tau, theta = plant.first_order()
    ratio = theta / tau
    if options.derivative:
        return _power_law(plant, p=(0.965, -0.85), i=(0.796 - 0.1465 * ratio, 0), d=(0.308, 0.929))
    return _power_law(plant, p=(0.586, -0.916), i=(1.03 - 0.165 * ratio, 0))


def lopez(plant: KnownPlant, options: RuleOptions) -> Pid:
    if options.derivative:
        return _power_law(plant, p=(1.435, -0.921), i=(0.878, -0.749), d=(0.482, 1.137))
    return _power_law(plant, p=(0.984, -0.986), i=(0.608, -0.707))


def chien_fruehauf(plant: KnownPlant, options: RuleOptions) -> Pid:
    """The default τc is the closed-loop time constant of Tyreus and Luyben's settings."""
    slope, delay = plant.integrator()
    tau_c = options.tau_c or delay * math.sqrt(10)
    if options.derivative:
        ti = 2 * tau_c + delay
        td = (delay**2 / 4 + tau_c * delay) / ti
        return Pid(ti / (slope * (tau_c + delay / 2) ** 2), ti, td)
    return Pid((2 * tau_c + delay) / (slope * (tau_c + delay) ** 2), 2 * tau_c + delay)


def ciancone(plant: KnownPlant, options: RuleOptions) -> Pid:
    k, tau, theta = plant.first_order()
    total = theta + tau
    fraction = round(max(theta / total, 0.1), 3)
    unit = ciancone_correlation(fraction, options.derivative, options.tune_for)
    return Pid(unit.kc / k, unit.ti * total, unit.td * total)


@dataclass(frozen=True)
class Rule:
    """`valid` is the range of dead time over lag that the rule was made for."""

    formula: Callable[[KnownPlant, RuleOptions], Pid]
    source: str
    valid: tuple[float, float] = (0.0, math.inf)
    has_pid: bool = True
    reduces: bool = True


RULES = {
    "ziegler-nichols": Rule(ziegler_nichols, "Ziegler and Nichols, 1942", (0, 1), reduces=False),
    "tyreus-luyben": Rule(tyreus_luyben, "Tyreus and Luyben, 1992", (0, 0.5), reduces=False),
    "kim": Rule(kim, "Kim, 1995", (0, 1), has_pid=False, reduces=False),
    "reaction-curve": Rule(reaction_curve, "Ziegler and Nichols, 1942", (0.1, 1), reduces=False),
    "imc": Rule(imc, "Rivera, Morari and Skogestad, 1986", (0.125, math.inf)),
    "direct-synthesis": Rule(
        direct_synthesis, "Smith, Corripio and Martin, 1975", (0.125, math.inf), has_pid=False
    ),
    "simc": Rule(simc, "Skogestad, 2003"),
    "amigo": Rule(amigo, "Åström and Hägglund, 2004"),
    "hagglund-astrom": Rule(hagglund_astrom, "Hägglund and Åström, 2002", has_pid=False),
    "itae-load": Rule(itae_load, "Lopez, Murrill and Smith, 1967", (0.1, 1)),
    "itae-setpoint": Rule(itae_setpoint, "Rovira, Murrill and Smith, 1969", (0.1, 1)),
    "lopez": Rule(lopez, "Lopez, Murrill and Smith, 1967", (0.1, 1)),
    "chien-fruehauf": Rule(chien_fruehauf, "Chien and Fruehauf, 1990", (0, 0.2)),
    "ciancone": Rule(ciancone, "Ciancone and Marlin, 1992", (1 / 9, 9)),
}
RULE_NAMES = ("optimal", *RULES, "averaging")
