"""The figures that need only a model. Each source keeps its own unit of time."""

import math

import numpy as np
from scipy.optimize import brentq, minimize

from relaytune import Model
from relaytune.control.margins import margins
from relaytune.control.model import Ultimate
from relaytune.control.pid import Pid
from relaytune.control.reduction import Tangent
from relaytune.control.response import Horizon, responses_over
from relaytune.tuning.by_rule import by_rule
from relaytune.tuning.known_plant import KnownPlant, Oscillation
from relaytune.tuning.optimal import Specification
from relaytune.tuning.rules import RuleOptions
from relaytune_sim.plants.mixer import Mixer
from support.checks import Check
from support.reproductions.figure import Difference, Figure, settings

lags = Model.from_lags


def by(rule, model=None, basis=None, **options):
    return by_rule(rule, basis or KnownPlant(model), Specification(), RuleOptions(**options)).pid


def tyreus_luyben():
    first, second = lags(0.0506, [], 6, integrator=True), lags(0.2, [], 7.4, integrator=True)
    relay = KnownPlant(ultimate=Ultimate(6.1, 2 * math.pi / 0.25))
    cases = [
        ("Chien–Fruehauf, τc 16", first, by("chien-fruehauf", first, tau_c=16), (1.55, 38), 2.9),
        ("Chien–Fruehauf, τc 6", first, by("chien-fruehauf", first, tau_c=6), (2.47, 18), 9.0),
        ("Ziegler–Nichols", first, by("ziegler-nichols", basis=relay), (2.8, 21), 9.4),
        ("Tyreus–Luyben", first, by("tyreus-luyben", first), (1.6, 52.5), 2.06),
        (
            "plant 2, Chien–Fruehauf, τc 8",
            second,
            by("chien-fruehauf", second, tau_c=8),
            (0.493, 23.4),
            8.2,
        ),
        ("plant 2, Tyreus–Luyben", second, by("tyreus-luyben", second), (0.33, 64.7), 2.0),
    ]
    for what, plant, pid, published, peak in cases:
        yield from settings(what, published, pid)
        yield Figure(f"{what}, peak in dB", peak, margins(plant, pid).peak_db, 0.2, absolute=True)
    yield Figure("exact Ku of plant 1", 5.17, first.ultimate.ku)
    published = (1.6, 52.5)
    yield from settings(
        "searched for +2.06 dB", published, by("tyreus-luyben", first, peak_db=2.06)
    )
    why = "the paper stops its search at +2.06 dB; exactly +2 dB needs a slightly longer ti"
    yield from settings(
        "searched for +2 dB",
        published,
        by("tyreus-luyben", first, peak_db=2.0),
        ti=Difference(why, 52.5, 1.05 * 52.5),
    )


def kim():
    for loop, point, classic, delayed in [
        ("top", (6.050, 0.0505), (2.723, 0.0421), (1.028, 0.282)),
        ("bottom", (4.049, 0.1273), (1.822, 0.1061), (0.754, 0.4705)),
    ]:
        pid = by("ziegler-nichols", basis=KnownPlant(ultimate=Ultimate(*point)))
        yield from settings(f"{loop}, Ziegler–Nichols", classic, pid)
        cycle = KnownPlant(delayed_relay=Oscillation(1.0, delayed[1], delayed[0]))
        yield from settings(
            f"{loop}, delayed relay (the cycle as printed)", delayed, by("kim", basis=cycle)
        )


def _iae(plant, load, pid):
    return responses_over(Horizon(300, 8192), plant, pid, load=load).load_iae


def _summed_iae(plant, load, pid, errors):
    """Over plants whose gain and times are wrong together, as the book does."""
    return sum(_iae(plant.scaled(k, k), load.scaled(k, k), pid) for k in errors)


def _least_iae(plant, load, build, start, errors):
    def cost(x):
        return np.log(_summed_iae(plant, load, build(*np.exp(x)), errors))

    found = minimize(
        cost,
        np.log(start),
        method="Nelder-Mead",
        options={
            "xatol": 2e-3,
            "fatol": 1e-4,
            "initial_simplex": np.log(start) + 0.2 * np.eye(len(start) + 1, len(start)),
        },
    )
    return build(*np.exp(found.x).tolist())


def _best_settings(what, loop, book, start, build=Pid, errors=(0.75, 1.0, 1.25), **differences):
    """Where our optimum differs from the book's, it must at least be the better one here."""
    ours = _least_iae(*loop, build, start, errors)
    yield from settings(what, book, ours, **differences)
    yield Check(
        f"{what}: our settings give no more IAE than the book's",
        _summed_iae(*loop, ours, errors) <= _summed_iae(*loop, build(*book), errors),
    )


def _marlins_optima(even, slow):
    # Sampling and a filter add lag, so a continuous optimum is tighter: more gain and derivative,
    # and a shorter ti. That matters more, the shorter the plant's own dead time. The book gives
    # no sizes, so the factors are stated allowances: 1.3 for θ 5, and 1.75 for θ 2.
    why = "the book does not specify its digital controller or its filter; ours is continuous"

    def above(published, factor):
        return Difference(why, published, published * factor)

    def below(published, factor):
        return Difference(why, published / factor, published)

    yield from _best_settings(
        "θ 5, best gain at ti 10",
        even,
        (1.14,),
        [1],
        lambda kc: Pid(kc, 10),
        [1.0],
        kc=above(1.14, 1.3),
    )
    # A PI tuned for three plants is far from its stability limit, so a little lag matters little.
    yield from _best_settings(
        "θ 5, best PI", even, (0.89, 7.0), [1, 7], kc=Difference.near(why, 0.89, 0.05)
    )
    yield from _best_settings(
        "θ 5, best PID",
        even,
        (1.04, 5.3, 2.1),
        [1, 6, 2],
        kc=above(1.04, 1.3),
        ti=below(5.3, 1.3),
        td=above(2.1, 1.3),
    )
    yield from _best_settings(
        "θ 2, best PID",
        slow,
        (3.0, 3.7, 1.1),
        [3, 4, 1],
        kc=above(3.0, 1.75),
        ti=below(3.7, 1.75),
        td=above(1.1, 1.75),
    )


def marlin():
    even, slow = (lags(1, [5], 5), lags(1, [5])), (lags(1, [8], 2), lags(1, [8]))
    tanks = lags(0.039, [5, 5, 5])
    double, wrong = (lags(2, [8], 2), lags(2, [8])), (lags(2, [7], 3), lags(2, [7]))
    for what, loop, pid, continuous in [
        ("θ 5, best gain", even, (1.14, 10), 8.77),
        ("θ 5, best PI", even, (0.89, 7.0), 7.88),
        ("θ 5, best PID", even, (1.04, 5.3, 2.1), 6.02),
        ("θ 5, Ciancone", even, (0.88, 6.4, 0.82), 7.27),
        ("θ 2, best PID", slow, (3.0, 3.7, 1.1), 1.61),
        ("θ 2, Ciancone", slow, (1.8, 5.2), 2.96),
        ("mixer, load through three tanks", (tanks, lags(0.8, [5, 5, 5])), (30, 11, 0.8), 7.53),
        ("mixer, load through one tank", (tanks, lags(0.8, [5])), (30, 11, 0.8), 8.36),
        ("K 2, Ciancone", double, (0.9, 5.2), 5.93),
        ("K 2, Lopez", double, (1.5, 6.0), 4.00),
        ("K 2, θ 3, Ciancone", wrong, (0.9, 5.2), 7.43),
        ("K 2, θ 3, Lopez", wrong, (1.5, 6.0), 13.0),
    ]:
        yield Figure(
            f"{what}, continuous IAE of the book's settings", continuous, _iae(*loop, Pid(*pid))
        )

    yield from _marlins_optima(even, slow)

    # The noise is what limits the derivative, so td is allowed a factor of two.
    why = "the book gives neither the output's band nor the noise, so ours are chosen"
    for what, plant, chart, td_differs in [
        ("θ 5", even[0], (0.88, 6.4, 0.82), None),
        ("θ 2", slow[0], (1.8, 5.2, 0.0), None),
        ("mixer", lags(0.039, [10.5], 5.5), (30, 11, 0.8), Difference(why, 0.8 / 2, 0.8 * 2)),
        ("K 2, PI", double[0], (0.9, 5.2), None),
    ]:
        pid = by("ciancone", plant, derivative=len(chart) == 3)
        yield from settings(f"{what}, Ciancone's chart", chart[:2], pid, within=0.2)
        if len(chart) == 3:
            within = 0.2 * chart[2] or 0.1
            yield Figure(
                f"{what}, Ciancone's chart, td", chart[2], pid.td, within, True, td_differs
            )
    why = "the book reads a chart; Lopez's formula gives 1.93 and 4.94"
    yield from settings(
        "K 2, Lopez from a chart",
        (1.5, 6.0),
        by("lopez", double[0]),
        kc=Difference.near(why, 1.93, 0.02),
        ti=Difference.near(why, 4.94, 0.02),
    )
    yield from settings("K 2, Lopez's formula", (1.93, 4.94), by("lopez", double[0]))
    for flow, gain, lag in [(6.9, 0.039, 5.0), (5.2, 0.051, 6.6)]:
        yield from _mixer(flow, gain, lag)


def _mixer(flow, gain, lag):
    """From a small step. The area above three equal lags' response is three lags."""
    plant, load = Mixer(), flow - 6.9
    plant.advance(1e6, 50, load)
    start, pvs = plant.pv, []
    for second in range(5, 20_000, 10):
        plant.advance(1e6 + second, 50.1, load)
        pvs.append(plant.pv - start)
    yield Figure(f"mixer at {flow} m³/min, gain", gain, pvs[-1] / 0.1)
    yield Figure(
        f"mixer at {flow} m³/min, each lag", lag, sum(1 - pv / pvs[-1] for pv in pvs) * 10 / 180
    )


def juneja():
    plant, printed = lags(0.03, [10], 5), KnownPlant(ultimate=Ultimate(35.54, 16.97))
    for rule in ("direct-synthesis", "imc", "simc"):
        yield from settings(f"{rule}, τc 1", (55.5, 10), by(rule, plant, tau_c=1))
    for rule, published in [
        ("hagglund-astrom", (23.3, 7.3)),
        ("itae-load", (56, 9.2)),
        ("itae-setpoint", (36.3, 10.5)),
    ]:
        yield from settings(rule, published, by(rule, plant))
    yield from settings(
        "ziegler-nichols from the printed Ku", (16, 14.1), by("ziegler-nichols", basis=printed)
    )
    yield from settings(
        "tyreus-luyben from the printed Ku", (11, 37), by("tyreus-luyben", basis=printed)
    )
    margin = margins(plant, Pid(35.54, math.inf)).gain_margin
    why = f"the paper is wrong: at its Ku the loop still has a gain margin of {margin:.2f}, not 1"
    w = brentq(lambda w: 5 * w + math.atan(10 * w) - math.pi, 0, math.pi)  # the phase is −180°
    exact = Difference.near(why, math.hypot(1, 10 * w) / 0.03, 0.001)
    yield Figure("Ku as printed", 35.54, plant.ultimate.ku, differs=exact)
    yield Figure("Ku, exact", 126.9, plant.ultimate.ku)
    yield Figure("Pu, exact", 17.1, plant.ultimate.pu)


def silva_rules():
    plant = lags(0.8476, [717.3], 120)
    yield from settings("IMC PID", (5.10, 777.3, 55.4), by("imc", plant, derivative=True))
    pid = by("reaction-curve", basis=KnownPlant(tangent=Tangent(0.0014, 120)), derivative=True)
    yield from settings("reaction-curve PID from the tangent", (7.14, 240, 60), pid)
    yield from settings(
        "reaction-curve PID from the regression",
        (8.5,),
        by("reaction-curve", plant, derivative=True),
    )
