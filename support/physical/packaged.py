"""Other people's equations, from `pcgym` (MIT) and `gym-electric-motor` (MIT).

The actuator's range, the sensor's lag and the dead time are ours.
"""

import importlib.util
import runpy
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np

from support.physical.plant import Physics


@cache
def _pcgym():
    """Only its equations are loaded, with NumPy for JAX, so it needs none of its dependencies."""
    path = Path(importlib.util.find_spec("pcgym").origin).with_name("model_classes.py")
    with mock.patch.dict(sys.modules, {"jax": SimpleNamespace(numpy=np), "jax.numpy": np}):
        return SimpleNamespace(**runpy.run_path(str(path)))


def _with_sensor(equations, time_unit, state, read, sensor, **rest):
    """`equations(state, output)` gives derivatives per `time_unit` seconds."""

    def rates(x, u, _):
        return np.append(np.divide(equations(x[:-1], u), time_unit), (read(x) - x[-1]) / sensor)

    return Physics(rates, lambda x, u: x[-1], [*state, read(state)], **rest)


def exothermic_reactor(uniform):
    """The coolant's temperature sets the reactor's, on the stable branch below ignition."""
    reactor = _pcgym().cstr(q=uniform(95, 105))
    return _with_sensor(
        lambda x, u: reactor(x, np.array([275 + u / 4])),
        60.0,
        [0.93, 315.0],
        lambda x: x[1],
        uniform(2, 8),
        rest=uniform(60, 80),
        dead_time=uniform(2, 10),
    )


def four_tanks(uniform):
    """One pump fills the other side's lower tank through the tank above it."""
    tanks = _pcgym().four_tank(gamma_1=uniform(0.15, 0.4))
    return _with_sensor(
        lambda x, u: tanks(np.maximum(x, 1e-4), np.array([u / 10, 3.0])),
        1.0,
        [0.05, 0.08, 0.07, 0.08],
        lambda x: 100 * x[1],
        uniform(2, 6),
        rest=uniform(30, 60),
        dead_time=uniform(2, 10),
    )


def extraction_column(uniform):
    """The solvent's flow sets the solute that is left in the raffinate."""
    column = _pcgym().multistage_extraction(Kla=uniform(4, 6))
    return _with_sensor(
        lambda x, u: column(x, np.array([10.0, u / 5])),
        3600.0,
        [0.5, 0.5, 0.4, 0.4, 0.3, 0.3, 0.2, 0.2, 0.15, 0.15],
        lambda x: 100 * x[8],
        uniform(60, 200),
        rest=uniform(25, 50),
        dead_time=uniform(100, 400),
    )


def distillation_column(uniform):
    """The reflux ratio sets the purity at the top."""
    column, feed = _pcgym().distillation_column(alpha=uniform(2, 3)), uniform(400, 500)
    return _with_sensor(
        lambda x, u: column(x, np.array([u / 20, feed])),
        60.0,
        [0.7, 0.55, 0.4, 0.3, 0.22, 0.2, 0.17, 0.12, 0.07],
        lambda x: 100 * x[0],
        uniform(60, 200),
        rest=uniform(25, 50),
        dead_time=uniform(120, 400),
    )


def series_motor(uniform):
    """A series-wound DC motor turns a fan. Its torque goes with the square of its current."""
    from gym_electric_motor.physical_systems import DcSeriesMotor, PolynomialStaticLoad

    motor = DcSeriesMotor()
    fan = {"a": 0.0, "b": 0.01, "c": uniform(1e-4, 4e-4), "j_load": uniform(0.01, 0.05)}
    load = PolynomialStaticLoad(fan)
    load.set_j_rotor(motor.motor_parameter["j_rotor"])

    def equations(x, u):
        current = motor.electrical_ode(x[:1], [0.6 * u], x[1])
        return np.append(current, load.mechanical_ode(0.0, x[1:], motor.torque(x[:1])))

    return _with_sensor(
        equations,
        1.0,
        [50.0, 120.0],
        lambda x: x[1],
        uniform(0.02, 0.06),
        rest=uniform(18, 35),
        dead_time=uniform(0.02, 0.08),
    )


KINDS = (exothermic_reactor, four_tanks, extraction_column, distillation_column, series_motor)
