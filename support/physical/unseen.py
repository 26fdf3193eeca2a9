"""Kinds of plant that were written after the thresholds were fixed, without sight of the fit."""

import math

from support.physical.plant import Physics


def _vapour_pressure(celsius):
    """Of saturated air, in kPa, by Magnus's formula."""
    return 0.611 * math.exp(17.62 * celsius / (243.12 + celsius))


def cryostat(uniform):
    """A current heats a copper stage whose heat capacity and link to the bath grow as it warms."""
    grams, link, full_power = uniform(100, 400), uniform(1e-3, 3e-3), uniform(0.6, 1.2)
    heater, sensor = uniform(0.5, 2), uniform(0.5, 3)

    def rates(x, u, _):
        watts, kelvin, sensed = x
        capacity = grams * (1.1e-5 * kelvin + 7.5e-7 * kelvin**3)  # electrons and lattice
        lost = link / 2 * (kelvin**2 - 4.2**2)
        return [
            (full_power * (u / 100) ** 2 - watts) / heater,
            (watts - lost) / capacity,
            (kelvin - sensed) / sensor,
        ]

    rest = uniform(35, 55)
    return Physics(rates, lambda x, u: x[2], [0.2, 15.0, 15.0], rest, 8.0, uniform(0.3, 1.5))


def self_limiting_heater(uniform):
    """A ceramic element warms a plate, and its resistance climbs steeply near its Curie point."""
    cold_power, curie, width = uniform(120, 200), uniform(110, 140), uniform(8, 15)
    element, plate = uniform(20, 60), uniform(150, 500)  # J/K
    contact, loss, sensor = uniform(2, 5), uniform(0.5, 0.8), uniform(2, 8)

    def rates(x, u, _):
        power = u / 100 * cold_power / (1 + math.exp(min((x[0] - curie) / width, 50)))
        passed = contact * (x[0] - x[1])
        return [
            (power - passed) / element,
            (passed - loss * (x[1] - 22)) / plate,
            (x[1] - x[2]) / sensor,
        ]

    return Physics(
        rates, lambda x, u: x[2], [105.0, 90.0, 90.0], uniform(35, 55), 15.0, uniform(1, 5)
    )


def dissolved_oxygen(uniform):
    """Air drives a basin towards saturation, while the sludge takes oxygen up at Monod's rate."""
    transfer, saturation = uniform(8, 16) / 3600, uniform(8.5, 10)  # 1/s at full air, and mg/l
    half_rate, blower, probe = uniform(0.2, 0.6), uniform(15, 45), uniform(20, 60)
    rest, usual = uniform(40, 60), uniform(1.5, 2.5)

    def supplied(air, oxygen):
        return transfer * (max(air, 0.0) / 100) ** 0.8 * (saturation - oxygen)

    demand = supplied(rest, usual) * (half_rate + usual) / usual

    def rates(x, u, _):
        air, oxygen, sensed = x
        taken = demand * oxygen / (half_rate + abs(oxygen))
        return [(u - air) / blower, supplied(air, oxygen) - taken, (oxygen - sensed) / probe]

    return Physics(rates, lambda x, u: x[2], [rest, usual, usual], rest, 12.0, uniform(15, 60))


def vented_gas_vessel(uniform):
    """A steady feed leaves through an equal-percentage valve, which chokes at a high pressure."""
    residence, actuator, transmitter = uniform(20, 120), uniform(1.5, 5), uniform(0.3, 1)
    rangeability, rest, usual = uniform(25, 50), uniform(40, 65), uniform(2.5, 6)  # bar absolute

    def vented(lift, pressure):
        drop = min(max(1 - 1.013 / max(pressure, 1e-3), 0.0), 0.7)  # of the inlet's pressure
        expansion = 1 - drop / (3 * 0.7)
        return rangeability ** (lift / 100) * pressure * expansion * math.sqrt(drop)

    feed = vented(rest, usual)

    def rates(x, u, _):
        lift, pressure, sensed = x
        return [
            (u - lift) / actuator,
            usual * (1 - vented(lift, pressure) / feed) / residence,
            (pressure - sensed) / transmitter,
        ]

    return Physics(
        rates, lambda x, u: x[2] - 1.013, [rest, usual, usual], rest, 8.0, uniform(0.3, 2)
    )


def oil_cooler(uniform):
    """Water runs against the oil through three cells, and each extra litre takes less heat."""
    oil_cell, water_cell = uniform(5, 15), uniform(3, 8)  # each holdup over the oil's flow
    full_water, units = uniform(2, 4), uniform(0.6, 1.2)  # heat capacity rates, over the oil's
    hot, cold, well = uniform(70, 95), uniform(12, 25), uniform(4, 15)

    def rates(x, u, _):
        share = max(u, 0.5) / 100
        conductance = 2 * units / (1 + share**-0.8)  # two films, the water's being turbulent
        oil, water = [hot, *x[:3]], [*x[3:6], cold]
        passed = [conductance * (oil[i + 1] - water[i]) for i in range(3)]
        return [
            *((oil[i] - oil[i + 1] - passed[i]) / oil_cell for i in range(3)),
            *(
                (full_water * share * (water[i + 1] - water[i]) + passed[i]) / water_cell
                for i in range(3)
            ),
            (x[2] - x[6]) / well,
        ]

    state = [65.0, 55.0, 45.0, 45.0, 35.0, 25.0, 45.0]
    return Physics(rates, lambda x, u: x[6], state, uniform(28, 50), 12.0, uniform(2, 10))


def fogging_humidifier(uniform):
    """Fog wets and cools a ventilated room, and less of it evaporates in damper air."""
    air_change, nozzles, sensor = uniform(150, 400), uniform(8, 15), uniform(10, 40)
    supply, dryness, fog = uniform(24, 32), uniform(0.2, 0.4), uniform(2, 4)  # fog in kPa
    walls = uniform(0.5, 2)  # their conductance, over the ventilation's
    supplied = dryness * _vapour_pressure(supply)

    def rates(x, u, _):
        spray, vapour, celsius, sensed = x
        humidity = vapour / _vapour_pressure(celsius)
        evaporated = fog * spray / 100 * (1 - humidity)
        cooling = evaporated / 0.066  # the psychrometric constant, in kPa/K
        return [
            (u - spray) / nozzles,
            (supplied - vapour + evaporated) / air_change,
            ((1 + walls) * (supply - celsius) - cooling) / air_change,
            (100 * humidity - sensed) / sensor,
        ]

    state = [40.0, supplied + 0.5, supply - 4, 55.0]
    return Physics(rates, lambda x, u: x[3], state, uniform(28, 50), 15.0, uniform(8, 30))


def peltier_in_raw_counts(uniform):
    """A Peltier module cools a block against its own Joule heat, and an ADC reads a thermistor."""
    seebeck, ohms, leak = uniform(0.045, 0.055), uniform(1.8, 2.4), uniform(0.45, 0.6)
    block, sink = uniform(40, 150), uniform(150, 400)  # J/K
    fins, load, full_current = uniform(3, 6), uniform(0.05, 0.2), uniform(3.5, 4.5)
    beta, bead, room = uniform(3400, 4000), uniform(1.5, 6), 298.15

    def rates(x, u, _):
        cold, hot, sensed = x
        amps = full_current * u / 100
        joule, back = ohms * amps**2 / 2, leak * (hot - cold)
        return [
            (joule + back - seebeck * amps * cold + load * (room - cold)) / block,
            (joule - back + seebeck * amps * hot + fins * (room - hot)) / sink,
            (cold - sensed) / bead,
        ]

    def counts(x, _):
        return 4095 / (1 + math.exp(beta * (1 / room - 1 / x[2])))  # the divider's lower arm

    return Physics(rates, counts, [275.0, 303.0, 275.0], uniform(28, 45), 12.0, uniform(0.5, 3))


def reactor_with_recycle(uniform):
    """A second-order reaction eats the dosed reactant, and a separator returns most of the rest."""
    reactor, separator, analyser = uniform(100, 400), uniform(200, 800), uniform(15, 45)
    returned, damkohler = uniform(0.6, 0.9), uniform(1, 4)

    def rates(x, u, _):
        reactant, recycled, sensed = x  # mol/l
        reacted = damkohler * reactant * abs(reactant)
        return [
            (u / 50 + recycled - reactant - reacted) / reactor,
            (returned * reactant - recycled) / separator,
            (reactant - sensed) / analyser,
        ]

    return Physics(
        rates, lambda x, u: x[2], [0.5, 0.4, 0.5], uniform(30, 55), 12.0, uniform(30, 120)
    )


KINDS = (
    *(cryostat, self_limiting_heater, dissolved_oxygen, vented_gas_vessel),
    *(oil_cooler, fogging_humidifier, peltier_in_raw_counts, reactor_with_recycle),
)
