"""The classic tuning rules, each with its source and the plants that it was made for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from relaytune.control.forms import from_series
from relaytune.control.model import DesignError, Model, Ultimate
from relaytune.control.pid import Pid, Scan
from relaytune.control.reduction import Lags, Tangent, half_rule, tangent
from relaytune.tuning.ciancone import ciancone_correlation


class Oscillation(NamedTuple):
    """A limit cycle as measured. `gain` is the describing function's 4d/(πa)."""

    amplitude: float
    period: float
    gain: float


@dataclass(frozen=True)
class Basis:
    """What is known of the plant. A rule asks for the part that it needs."""

    model: Model | None = None
    ultimate: Ultimate | None = None
    delayed_relay: Oscillation | None = None
    tangent: Tangent | None = None

    def behind(self, scan: Scan) -> "Basis":
        """With the controller's PV filter as one more lag, since no rule has a term for it."""
        if not (scan.pv_filter and self.model):
            return self
        model = self.model.filtered(scan.pv_filter)
        return Basis(model, model.ultimate_for(scan.period), self.delayed_relay)

    def full_model(self) -> Model:
        if self.model is None:
            raise DesignError("it needs a model, not only Ku and Pu: give --gain and --dead-time")
        return self.model

    def ultimate_point(self) -> Ultimate:
        point = self.ultimate or self.full_model().ultimate
        if point is None:
            raise DesignError("it needs Ku and Pu, and no gain makes this model oscillate")
        return point

    def lags(self, *, keep_second: bool = False) -> Lags:
        return half_rule(self.full_model(), keep_second=keep_second)

    def first_order(self) -> tuple[float, float, float]:
        gain, lag, _, dead_time = self.lags()
        if math.isinf(lag):
            raise DesignError("it needs a plant that settles, and this one integrates")
        if not lag:
            raise DesignError("it needs a plant with a lag")
        return gain, lag, dead_time

    def integrator(self) -> tuple[float, float]:
        """Slope and dead time. A lag counts as an integrator with the same first slope."""
        gain, lag, _, dead_time = self.lags()
        return (gain if math.isinf(lag) else gain / lag), dead_time


@dataclass(frozen=True)
class RuleOptions:
    """What the user may choose within a rule, and what a rule must know of the test."""

    derivative: bool = False
    tau_c: float | None = None
    peak_db: float | None = None
    phase_margin: float = 45.0
    tune_for: Literal["load", "setpoint"] = "load"
    largest_load: float | None = None
    max_deviation: float | None = None
    randomly_disturbed: bool = False
    regulation_error: float = 0.0  # the least σ of one over a tank's lag


def ziegler_nichols(basis: Basis, options: RuleOptions) -> Pid:
    ku, pu = basis.ultimate_point()
    return Pid(0.6 * ku, pu / 2, pu / 8) if options.derivative else Pid(ku / 2.2, pu / 1.2)


def tyreus_luyben(basis: Basis, options: RuleOptions) -> Pid:
    ku, pu = basis.ultimate_point()
    if options.peak_db is not None:
        if options.derivative:
            raise DesignError("its design for a chosen peak is for PI only")
        return _pi_for_peak(2 * math.pi / (pu * ku), pu / 4, options.peak_db)
    if options.derivative:
        return Pid(ku / 2.2, 2.2 * pu, pu / 6.3)
    if basis.model and basis.model.integrating and not len(basis.model.poles):
        slope, dead_time = basis.integrator()
        return Pid(0.487 / (slope * dead_time), 8.75 * dead_time)
    return Pid(ku / 3.22, 2.2 * pu)


def _pi_for_peak(slope: float, dead_time: float, peak_db: float) -> Pid:
    """The shortest ti whose best gain holds max |L/(1+L)| to the peak, on an integrator."""
    s = 1j * np.geomspace(1e-4, 3, 3000)

    def best_gain(ti: float) -> tuple[float, float]:
        shape = np.exp(-s) / s * (1 + 1 / (ti * s))
        found = minimize_scalar(
            lambda k: float(abs(k * shape / (1 + k * shape)).max()), bounds=(0.05, 0.9)
        )
        return float(found.x), 20 * math.log10(found.fun)

    ti = float(brentq(lambda ti: best_gain(ti)[1] - peak_db, 2.0, 1000.0))
    return Pid(best_gain(ti)[0] / (slope * dead_time), ti * dead_time)


def kim(basis: Basis, options: RuleOptions) -> Pid:
    """Without a delayed-relay test, the cycle that the model predicts for one."""
    if basis.delayed_relay:
        return Pid(basis.delayed_relay.gain, basis.delayed_relay.period)
    if basis.model is None:
        return Pid(*basis.ultimate_point())
    w = basis.model.frequency_at(options.phase_margin - 180)
    if w is None:
        raise DesignError(f"the model's phase never falls to {options.phase_margin - 180:g}°")
    return Pid(float(1 / abs(basis.model.at(np.array([1j * w]))[0])), 2 * math.pi / w)


def reaction_curve(basis: Basis, options: RuleOptions) -> Pid:
    slope, theta = basis.tangent or tangent(basis.full_model())
    if options.derivative:
        return Pid(1.2 / (theta * slope), 2 * theta, theta / 2)
    return Pid(0.9 / (theta * slope), 3.33 * theta)


def direct_synthesis(basis: Basis, options: RuleOptions) -> Pid:
    k, tau, theta = basis.first_order()
    return Pid(tau / (k * ((options.tau_c or theta) + theta)), tau)


def imc(basis: Basis, options: RuleOptions) -> Pid:
    if not options.derivative:
        return direct_synthesis(basis, options)
    k, tau, theta = basis.first_order()
    ti = tau + theta / 2
    return Pid(ti / (k * ((options.tau_c or theta) + theta / 2)), ti, tau * theta / (2 * ti))


def simc(basis: Basis, options: RuleOptions) -> Pid:
    k, tau, second, theta = basis.lags(keep_second=options.derivative)
    reach = (options.tau_c or theta) + theta
    kc = 1 / (k * reach) if math.isinf(tau) else tau / (k * reach)
    return from_series(kc, min(tau, 4 * reach), second)


def hagglund_astrom(basis: Basis, options: RuleOptions) -> Pid:
    if basis.full_model().integrating:  # the formula's limit for a long lag
        slope, theta = basis.integrator()
        return Pid(0.28 / (slope * theta), 7.13 * theta)
    k, tau, theta = basis.first_order()
    ti = 0.33 * theta + 6.8 * tau * theta / (10 * theta + tau)
    return Pid(0.14 / k + 0.28 * tau / (theta * k), ti)


def amigo(basis: Basis, options: RuleOptions) -> Pid:
    if basis.full_model().integrating:  # the formulas' limits for a long lag
        slope, theta = basis.integrator()
        if options.derivative:
            return Pid(0.45 / (slope * theta), 8 * theta, 0.5 * theta)
        return Pid(0.35 / (slope * theta), 13.35 * theta)
    k, tau, _, theta = basis.lags()
    if options.derivative:
        ti = theta * (0.4 * theta + 0.8 * tau) / (theta + 0.1 * tau)
        return Pid((0.2 + 0.45 * tau / theta) / k, ti, 0.5 * theta * tau / (0.3 * theta + tau))
    kc = 0.15 / k + (0.35 - theta * tau / (theta + tau) ** 2) * tau / (k * theta)
    return Pid(kc, 0.35 * theta + 13 * theta * tau**2 / (tau**2 + 12 * theta * tau + 7 * theta**2))


_Power = tuple[float, float]  # A and B of A·(θ/τ)^B


def _power_law(basis: Basis, p: _Power, i: _Power, d: _Power = (0.0, 0.0)) -> Pid:
    """The three laws give K·kc, τ/ti and td/τ."""
    k, tau, theta = basis.first_order()
    gain, rate, lead = (a * (theta / tau) ** b for a, b in (p, i, d))
    return Pid(gain / k, tau / rate, tau * lead)


def itae_load(basis: Basis, options: RuleOptions) -> Pid:
    if options.derivative:
        return _power_law(basis, p=(1.357, -0.947), i=(0.842, -0.738), d=(0.381, 0.995))
    return _power_law(basis, p=(0.859, -0.977), i=(0.674, -0.680))


def itae_setpoint(basis: Basis, options: RuleOptions) -> Pid:
    _, tau, theta = basis.first_order()
    ratio = theta / tau
    if options.derivative:
        return _power_law(basis, p=(0.965, -0.85), i=(0.796 - 0.1465 * ratio, 0), d=(0.308, 0.929))
    return _power_law(basis, p=(0.586, -0.916), i=(1.03 - 0.165 * ratio, 0))


def lopez(basis: Basis, options: RuleOptions) -> Pid:
    if options.derivative:
        return _power_law(basis, p=(1.435, -0.921), i=(0.878, -0.749), d=(0.482, 1.137))
    return _power_law(basis, p=(0.984, -0.986), i=(0.608, -0.707))


def chien_fruehauf(basis: Basis, options: RuleOptions) -> Pid:
    """The default τc is the closed-loop time constant of Tyreus and Luyben's settings."""
    slope, delay = basis.integrator()
    tau_c = options.tau_c or delay * math.sqrt(10)
    if options.derivative:
        ti = 2 * tau_c + delay
        td = (delay**2 / 4 + tau_c * delay) / ti
        return Pid(ti / (slope * (tau_c + delay / 2) ** 2), ti, td)
    return Pid((2 * tau_c + delay) / (slope * (tau_c + delay) ** 2), 2 * tau_c + delay)


def ciancone(basis: Basis, options: RuleOptions) -> Pid:
    k, tau, theta = basis.first_order()
    total = theta + tau
    fraction = round(max(theta / total, 0.1), 3)
    unit = ciancone_correlation(fraction, options.derivative, options.tune_for)
    return Pid(unit.kc / k, unit.ti * total, unit.td * total)


@dataclass(frozen=True)
class Rule:
    """`valid` is the range of dead time over lag that the rule was made for."""

    formula: Callable[[Basis, RuleOptions], Pid]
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
