"""The 134-plant batch through the same code as `tune`, beside the classic methods.

With no flag it runs the headline figures and the baselines, over three seeds. Each mode exits
with 1 if it misses a target.
"""

import argparse
import math

import numpy as np

from benchmarks.parallel import in_parallel
from relaytune import Model
from relaytune.control.pid import Pid, Scan
from support import rig
from support.checks import Check, exit_status
from support.plants import batch

PLANTS = batch()
SEEDS = (1, 2, 3)
# A row, the run that it comes from, and the rule that it takes from that run's comparison.
ROWS = {
    "auto, optimal PI": ({}, None),
    "auto, optimal PID, noise cap lifted": ({"controller": "pid"}, None),
    "auto, AMIGO PI": ({}, "amigo"),
    "auto, SIMC PI": ({}, "simc"),
    "relay, Ziegler–Nichols PI": ({"method": "relay", "rule": "ziegler-nichols"}, None),
    "relay, Tyreus–Luyben PI": ({"method": "relay", "rule": "ziegler-nichols"}, "tyreus-luyben"),
    "kim, 45°": ({"method": "kim"}, None),
}

# "Near the best": the peak, and the IAE over the best controller's.
NEAR_PEAK = 1.7
NEAR_IAE_PI = 1.1
NEAR_IAE_PID = 1.15

# The targets. The other rows are there for comparison, and have none.
JUDGED = ("auto, optimal PI", "auto, optimal PID, noise cap lifted")
NEAR_PERCENT = 97
MAX_PEAK = 2.0
FALSE_PERCENT = 5
MAX_MEDIAN_TIME = 3.0  # Pu
HARD_OK_PERCENT = 95
HARD_MAX_PEAK = 1.8
RELAY_ERROR = 0.02  # of Ku or Pu
RELAY_ERROR_WITH_NOISE = 0.08


def _run(job):
    name, seed, options, rules = job
    plant = PLANTS[name]
    config = rig.tables(plant, 1000 * seed + list(PLANTS).index(name), **options)
    row = rig.run(plant, config, compare=bool(rules))
    compared = {score.rule: score for score in row.pop("result").comparison or []}
    scan, rows = Scan(config["loop"]["sample_time"]), {None: row | {"name": name}}
    for rule in rules:
        s = compared.get(rule)
        peak, iae = rig.score(plant, Pid(s.kc, s.ti, s.td), scan) if s else (math.inf, math.inf)
        rows[rule] = rows[None] | {"peak": peak, "iae": iae}
    return rows


def _column(rows, key):
    return np.array([row[key] for row in rows], dtype=float)


def _quantile(rows, key, share):
    return float(np.quantile(_column(rows, key), share, method="nearest"))


def _worst_peak(rows):
    worst = max((row["peak"] for row in rows if row["ok"]), default=math.nan)
    return "unstable" if math.isinf(worst) else f"{worst:.2f}"


def _near_the_best(label, rows):
    iae = NEAR_IAE_PID if "PID" in label else NEAR_IAE_PI
    return (_column(rows, "peak") <= NEAR_PEAK) & (_column(rows, "iae") <= iae)


def _peak_check(label, rows, bound):
    return Check(
        f"{label}: no ok run has a peak over {bound} (the worst is {_worst_peak(rows)})",
        all(row["peak"] <= bound for row in rows if row["ok"]),
    )


def headline_checks(label, rows, thinned):
    """The misses allowed are rounded down on the whole batch, and up on a thinned one.

    Otherwise fewer than 34 runs would have to be perfect, which is more than the target asks.
    """
    allowed = (math.ceil if thinned else math.floor)(len(rows) * (100 - NEAR_PERCENT) / 100)
    misses, time = int((~_near_the_best(label, rows)).sum()), _quantile(rows, "time", 0.5)
    false = sum(bool(row["findings"]) for row in rows)  # these plants have no fault to find
    return [
        Check(
            f"{label}: at most {allowed} of {len(rows)} runs are not near the best ({misses} are)",
            misses <= allowed,
        ),
        _peak_check(label, rows, MAX_PEAK),
        Check(
            f"{label}: under {FALSE_PERCENT} % of runs have a finding ({false} of {len(rows)} do)",
            100 * false < FALSE_PERCENT * len(rows) or false <= thinned,
        ),
        Check(
            f"{label}: the median plant time is at most {MAX_MEDIAN_TIME} Pu (it is {time:.2f})",
            time <= MAX_MEDIAN_TIME,
        ),
    ]


def hard_checks(variant, rows):
    ok = sum(row["ok"] for row in rows)
    return [
        Check(
            f"{variant}: at least {HARD_OK_PERCENT} % of runs end ok ({ok} of {len(rows)} do)",
            100 * ok >= HARD_OK_PERCENT * len(rows),
        ),
        _peak_check(variant, rows, HARD_MAX_PEAK),
    ]


def _print_table(head, lines):
    print("\n| " + " | ".join(head) + " |\n" + "|---" * len(head) + "|")
    for line in lines:
        print("| " + " | ".join(line) + " |")


def headline(names, plot, rivals):
    results, runs = {}, {}
    for label, (options, rule) in ROWS.items():
        if "method" in options and not rivals:
            continue
        if str(options) not in runs:
            rules = [r for o, r in ROWS.values() if o == options and r]
            jobs = [(name, seed, options, rules) for seed in SEEDS for name in names]
            runs[str(options)] = in_parallel(_run, jobs, label)
        results[label] = [run[rule] for run in runs[str(options)]]
    lines = []
    for label, rows in results.items():
        near = _near_the_best(label, rows)
        time = f"{_quantile(rows, 'time', 0.5):.2f} / {_quantile(rows, 'time', 1):.1f}"
        ok, over = _column(rows, "ok").mean(), (_column(rows, "peak") > MAX_PEAK).mean()
        lines.append(
            [
                label,
                f"{ok:.1%}",
                f"{near.mean():.1%}",
                f"{over:.1%}",
                _worst_peak(rows),
                f"{_quantile(rows, 'iae', 0.5):.2f}",
                time,
            ]
        )
    _print_table(
        [
            "method",
            "ends ok",
            "near the best",
            "peak over 2, or refused",
            "worst peak",
            "median IAE",
            "plant time in Pu, median / worst",
        ],
        lines,
    )
    rows = results["auto, optimal PI"]
    lines = [
        [
            f"error of {k.title()}, median / 90th percentile",
            f"{_quantile(rows, k, 0.5):.1%} / {_quantile(rows, k, 0.9):.1%}",
        ]
        for k in ("ku", "pu")
    ]
    lines.append(["90 % intervals that hold the true Ku", f"{_column(rows, 'covered').mean():.0%}"])
    lines.append(["runs with a finding", f"{np.mean([bool(r['findings']) for r in rows]):.1%}"])
    lines.append(
        [
            "computing per tune with the comparison of rules, median",
            f"{_quantile(rows, 'cpu', 0.5):.2f} s",
        ]
    )
    _print_table(["auto, optimal PI", "measured"], lines)
    if plot:
        _plot(results, plot)
    thinned = len(names) < len(PLANTS)
    return [check for label in JUDGED for check in headline_checks(label, results[label], thinned)]


def hard(names):
    lines, checks = [], []
    for variant in rig.VARIANTS:
        rows = [
            r[None]
            for r in in_parallel(_run, [(n, 1, {"variant": variant}, []) for n in names], variant)
        ]
        figures = f"{_quantile(rows, 'iae', 0.5):.2f}", f"{_quantile(rows, 'time', 0.5):.1f}"
        lines.append([variant, f"{_column(rows, 'ok').mean():.1%}", _worst_peak(rows), *figures])
        checks += hard_checks(variant, rows)
    _print_table(["variant", "ends ok", "worst peak", "median IAE", "median time in Pu"], lines)
    return checks


def _relay_error(job):
    plant, seed = job
    row = rig.run(plant, rig.tables(plant, seed, method="relay", noise=0.05 if seed else 0))
    return max(row["ku"], row["pu"])


def classic_relay(every):
    plants = [Model.from_lags(1, [lag], 1) for lag in (0.2, 1, 4, 50)]
    plants += [Model.from_lags(1, [1] * 4), Model.from_lags(0.0506, [], 6, integrator=True)]
    plants += [plant.scaled(-1, 1) for plant in plants]
    jobs = [(plant, seed) for plant in plants[::every] for seed in range(21)]
    errors = np.reshape(in_parallel(_relay_error, jobs, "relay"), (-1, 21))
    clean, noisy = errors[:, 0].max(), errors[:, 1:].max()
    print(f"worst error of Ku or Pu: {clean:.2%} without noise, {noisy:.2%} with 5 %")
    return [
        Check(f"the relay is within {RELAY_ERROR:.0%} without noise", clean <= RELAY_ERROR),
        Check(
            f"the relay is within {RELAY_ERROR_WITH_NOISE:.0%} with noise",
            noisy <= RELAY_ERROR_WITH_NOISE,
        ),
    ]


def _plot(results, file):
    import matplotlib.pyplot as plt

    figure, axis = plt.subplots(figsize=(7.5, 4.6), layout="constrained")
    for label, rows in reversed(results.items()):
        if "PID" not in label:
            style = {"color": "black"} if "optimal" in label else {"alpha": 0.55}
            axis.scatter(
                _column(rows, "peak"), _column(rows, "iae"), 9, label=label, linewidths=0, **style
            )
    axis.set(
        xlim=(1, 4),
        ylim=(0.2, 12),
        yscale="log",
        yticks=[0.25, 0.5, 1, 2, 4, 8],
        yticklabels=["¼", "½", 1, 2, 4, 8],
    )
    axis.set(
        xlabel="max(Ms, Mt) on the true plant", ylabel="disturbance IAE over the best PI's at 1.6"
    )
    axis.minorticks_off()
    axis.legend(markerscale=2, reverse=True)
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hard", action="store_true", help="the hard variants, one seed each")
    parser.add_argument(
        "--relay", action="store_true", help="the classic relay's Ku and Pu, 20 seeds"
    )
    parser.add_argument("--auto", action="store_true", help="leave out the classic experiments")
    parser.add_argument("--plot", metavar="FILE")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="only every Nth plant")
    args = parser.parse_args()
    if args.relay:
        checks = classic_relay(args.every)
    elif args.hard:
        checks = hard(list(PLANTS)[:: args.every])
    else:
        checks = headline(list(PLANTS)[:: args.every], args.plot, not args.auto)
    raise SystemExit(exit_status(checks))
