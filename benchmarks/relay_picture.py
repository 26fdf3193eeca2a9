"""Draws the manual's picture of one relay test, from a run of the built-in simulator.

python -m benchmarks.relay_picture --plot docs/relay.png
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import relaytune

GAIN, LAGS, DEAD_TIME, AMPLITUDE = 1.0, (60, 30), 15, 10
PLANT = relaytune.Model.from_lags(gain=GAIN, lags=LAGS, dead_time=DEAD_TIME)
LOOP = {
    "loop": {"sample_time": 0.5},
    "pv": {"range": [0, 100], "unit": "°C"},
    "output": {"range": [0, 100], "unit": "%"},
    "experiment": {"amplitude": AMPLITUDE, "method": "relay"},
    "driver": {
        "kind": "sim",
        "plant": "tf",
        "num": list(PLANT.num),
        "den": list(PLANT.den),
        "dead_time": DEAD_TIME,
        "pv0": 50,
        "output0": 50,
        "noise": 0.02,
        "seed": 1,
    },
}


def run_test():
    """The result, and the trace's time, PV and output."""
    with TemporaryDirectory() as scratch:
        folder = Path(scratch, "run")
        result = relaytune.tune(LOOP, out=folder)
        if result.status != "ok":
            raise SystemExit(result.message)
        trace = np.loadtxt(folder / "trace.csv", delimiter=",", skiprows=1, usecols=(0, 1, 2))
    return result, *trace.T


def _arrow(axis, start, end):
    style = {"arrowstyle": "<->", "color": "C3", "shrinkA": 0, "shrinkB": 0}
    axis.annotate("", end, start, arrowprops=style)


def draw(result, time, pv, output, file):
    import matplotlib.pyplot as plt

    a, period, estimate = (getattr(result.oscillation, x) for x in ("amplitude", "period", "gain"))
    d = estimate * np.pi * a / 4
    # The marks start between the last two upward switches, where the cycle is steady.
    rises = time[1:][np.diff(output) > 1.5 * d]
    cycle = (time >= rises[-2]) & (time < rises[-1])
    crest, middle = time[cycle][pv[cycle].argmax()], (pv[cycle].max() + pv[cycle].min()) / 2
    centre = (output[cycle].max() + output[cycle].min()) / 2
    guide, mark = {"color": "0.6", "linewidth": 0.8, "linestyle": ":"}, {"color": "C3"}

    figure, (top, bottom) = plt.subplots(2, 1, sharex=True, figsize=(8, 5.6), layout="constrained")
    top.step(time, output, where="post", color="C1")
    top.axhline(centre, **guide)
    _arrow(top, (at := rises[-2] + 0.08 * period, centre), (at, centre + d))
    top.text(at + 0.03 * period, centre + d / 2, f"d = {d:.0f} %", va="center", **mark)
    top.set(ylabel="output (%)", ylim=(centre - 1.3 * d, centre + 1.3 * d))

    bottom.plot(time, pv, color="C0", linewidth=1)
    bottom.axhline(middle, **guide)
    _arrow(bottom, (crest, middle), (crest, middle + a))
    bottom.text(crest, middle - 0.1 * a, f"a = {a:.2f} °C", ha="center", va="top", **mark)
    _arrow(bottom, (crest, level := middle + 1.25 * a), (crest + period, level))
    for end in (crest, crest + period):
        bottom.vlines(end, middle + a, level, **guide)
    label = f"period = {period:.0f} s ≈ Pu"
    bottom.text(crest + period / 2, level + 0.08 * a, label, ha="center", **mark)
    bottom.set(xlabel="time (s)", ylabel="PV (°C)", ylim=(middle - 1.3 * a, middle + 1.7 * a))

    fitted, exact = result.ultimate, PLANT.ultimate
    top.set_title(
        f"From the cycle: Ku ≈ 4d/(πa) = {estimate:.2f} %/°C, Pu ≈ {period:.0f} s\n"
        f"From relaytune's fitted model: Ku = {fitted.ku:.2f} %/°C, Pu = {fitted.pu:.0f} s\n"
        f"Exact, for the simulated plant: Ku = {exact.ku:.2f} %/°C, Pu = {exact.pu:.0f} s",
        loc="left",
        fontsize=11,
    )
    figure.savefig(file, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", default="docs/relay.png", help="the PNG file to write")
    file = parser.parse_args().plot
    draw(*run_test(), file)


if __name__ == "__main__":
    main()
