"""The kinds of plant on which the thresholds were chosen. Each draws its sizes from `uniform`."""

import math

from support.physical.plant import Physics


def _ph(excess_base, buffer):
    """Of a strong acid and a strong base, where `buffer` stands for the root of the ion product."""
    return 7 + math.asinh(excess_base / (2 * buffer)) / math.log(10)


def titration_tank(uniform):
    """Reagent mixes into a stirred tank, and the electrode lags behind the mixture."""
    tank, electrode, buffer = uniform(30, 120), uniform(2, 8), uniform(0.1, 0.6)
    neutral = 50 + uniform(-1, 1) * buffer
    return Physics(
        lambda x, u, _: [(u - neutral - x[0]) / tank, (_ph(x[0], buffer) - x[1]) / electrode],
        lambda x, u: x[1],
        [0.0, 7.0],
        dead_time=uniform(3, 15),
    )


def butterfly_valve(uniform):
    """An oversized disc in a line whose own resistance takes over as it opens."""
    line, actuator, meter = uniform(0.05, 0.2), uniform(0.5, 2), uniform(2, 6)

    def flow(angle):
        area = 1 - math.cos(angle * math.pi / 200) + 1e-3
        return 100 * area / math.hypot(area, line)

    return Physics(
        lambda x, u, _: [(u - x[0]) / actuator, (flow(x[0]) - x[1]) / meter],
        lambda x, u: x[1],
        [25.0, 50.0],
        rest=uniform(20, 35),
        amplitude=uniform(8, 15),
        dead_time=uniform(0.5, 3),
    )


def quick_opening_valve(uniform):
    """Steam to a jacketed vessel, through a valve whose flow goes with the root of its lift."""
    jacket, vessel = uniform(5, 30), uniform(40, 200)
    return Physics(
        lambda x, u, _: [(20 + 12 * math.sqrt(u) - x[0]) / jacket, (x[0] - x[1]) / vessel],
        lambda x, u: x[1],
        [70.0, 70.0],
        rest=uniform(14, 25),
        dead_time=uniform(2, 12),
    )


def pump_with_static_head(uniform):
    """The head goes with the square of the speed, and only its excess accelerates the water."""
    lift, inertia, drive = uniform(0.15, 0.3), uniform(2, 8), uniform(0.5, 2)

    def rates(x, u, _):
        return [(u / 100 - x[0]) / drive, (x[0] ** 2 - lift - x[1] * abs(x[1])) / inertia]

    rest = 100 * math.sqrt(lift) + uniform(11, 18)
    return Physics(rates, lambda x, u: 100 * x[1], [0.6, 0.4], rest, 8.0, uniform(0.5, 2))


def radiating_kiln(uniform):
    """A phase-angle drive heats elements that radiate to the load, which radiates to the room."""
    elements, load = uniform(30, 120), uniform(1000, 4000)

    def rates(x, u, _):
        power = u / 100 - math.sin(2 * math.pi * u / 100) / (2 * math.pi)
        passed = 2 * (x[0] ** 4 - x[1] ** 4)
        return [(power - passed) / elements, (passed - 0.4 * (x[1] ** 4 - 0.3**4)) / load]

    return Physics(
        rates, lambda x, u: 1000 * x[1] - 273, [1.0, 0.9], uniform(28, 45), 12.0, uniform(10, 40)
    )


def conical_tank(uniform):
    """It drains through an orifice, so a higher level has more gain and a far longer lag."""
    area, valve = uniform(300, 1500), uniform(1, 5)

    def rates(x, u, _):
        level = max(x[1], 0.01)
        return [(u / 100 - x[0]) / valve, (x[0] - math.sqrt(level)) / (area * level**2)]

    return Physics(rates, lambda x, u: 100 * x[1], [0.6, 0.36], uniform(50, 70), 8.0, uniform(2, 8))


def heater_in_a_pipe(uniform):
    """The valve sets the flow through a fixed heater, and so the gain, the lag and the delay."""
    volume, sensor = uniform(5, 30), uniform(1, 5)
    return Physics(
        lambda x, u, _: [(u / 50 * (15 - x[0]) + 30) / volume, (x[0] - x[1]) / sensor],
        lambda x, u: x[1],
        [45.0, 45.0],
        rest=uniform(35, 60),
        dead_time=uniform(5, 25),
        flow=lambda u: max(u, 1.0),
    )


def fast_heating_slow_cooling(uniform):
    """A wax actuator opens under power faster than it closes by losing heat."""
    opens, slower, room = uniform(5, 15), uniform(1.5, 3), uniform(60, 200)

    def rates(x, u, _):
        gap = u - x[0]
        lag = opens * (1 + (slower - 1) / (1 + math.exp(min(gap / 0.3, 50))))
        return [gap / lag, (15 + 0.2 * x[0] - x[1]) / room]

    return Physics(
        rates,
        lambda x, u: x[1],
        [50.0, 25.0],
        dead_time=uniform(3, 15),
        valve_faults=("slow-valve",),
    )


def shared_ground_wire(uniform):
    """The heater's current lowers the reading at once, long before its heat raises it."""
    block, sensor, drop = uniform(60, 200), uniform(3, 10), uniform(0.03, 0.3)
    amplifier = uniform(0.1, 0.3)

    def rates(x, u, _):
        heat = 4.5 * u - (x[0] - 20) * (1 + (x[0] - 20) / 2000)
        return [heat / block, (x[0] - x[1]) / sensor, (x[1] - drop * u - x[2]) / amplifier]

    return Physics(rates, lambda x, u: x[2], [190.0, 190.0, 180.0], rest=40.0)


def warming_supply(uniform):
    """A mixing valve whose hot supply warms during the record."""
    mixer, sensor, growth = uniform(10, 40), uniform(2, 8), uniform(2, 3.5)

    def rates(x, u, age):
        mixed = 15 + u / 100 * 20 * growth**age
        return [(mixed - x[0]) / mixer, (x[0] - x[1]) / sensor]

    return Physics(
        rates, lambda x, u: x[1], [20.0, 20.0], uniform(12, 20), 10.0, uniform(3, 10), changes=True
    )


def boiler_drum(uniform):
    """Cold feedwater collapses the steam bubbles, so the level shrinks before it rises."""
    filling, bubbles, valve = uniform(0.005, 0.02), uniform(8, 30), uniform(1, 4)
    shrink = filling * bubbles * uniform(1.2, 3.5)

    def rates(x, u, _):
        return [(u - x[0]) / valve, filling * (x[0] - 50), (-shrink * (x[0] - 50) - x[2]) / bubbles]

    def level(x, _):
        return 50 + 50 * math.asin(min(max((x[1] + x[2]) / 50, -1), 1))  # the drum is round

    return Physics(rates, level, [50.0, 0.0, 0.0], dead_time=uniform(1, 4), integrates=True)


KINDS = (
    *(titration_tank, butterfly_valve, quick_opening_valve, pump_with_static_head),
    *(radiating_kiln, conical_tank, heater_in_a_pipe, fast_heating_slow_cooling),
    *(shared_ground_wire, warming_supply, boiler_drum),
)
