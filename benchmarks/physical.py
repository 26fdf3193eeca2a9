"""Physical, nonlinear plants that the fit's catalogue of faults does not hold."""

import argparse
import sys

import numpy as np
from scipy.stats import binom

from benchmarks.parallel import in_parallel
from support.checks import Check, exit_status
from support.physical import ours, packaged, plain_logs, unseen
from support.physical.records import Case

GROUPS = {"ours": ours.KINDS, "from packages": packaged.KINDS, "unseen": unseen.KINDS}
GOOD_PEAK, GOOD_IAE, WRONG_PEAK = 1.8, 1.5, 2.0
OF_A_VALVE = {"dead-band", "slow-valve", "split-gain"}
# The aims, as shares of the runs.
WRONG, GOOD, FALSE_FAULT, TRUE_REASON, WORSE_THAN_PLAIN = 0.01, 0.8, 0.02, 0.9, 0.03
CHANCE = 0.01  # the command fails only on a count that its aim would give less often
PLAIN_LOGS = 20  # of each sort, for each seed


def _is_good(peak, iae):
    return peak <= GOOD_PEAK and iae <= GOOD_IAE


def _judged(row, job):
    good, wrong = _is_good(row["peak"], row["iae"]), row["ok"] and row["peak"] > WRONG_PEAK
    return row | {"job": job, "result": None, "plant": None, "good": good, "wrong": wrong}


def _run(job):
    kind, seed, record = job
    case = Case(kind, seed)
    row = _judged(getattr(case, record)(), (kind.__name__, seed, record))
    true = {"plant-changed"} if case.physics.changes else {"gain-varies", "pv-limit"}
    return row | {
        "false_fault": bool(row["findings"].keys() & OF_A_VALVE - {*case.physics.valve_faults}),
        "true_reason": None if row["ok"] else row["reason"] in true,
    }


def _step(seed):
    row = _judged(plain_logs.step_row(seed), ("step", seed))
    return row | {"worse": _is_good(*row["plain"]) and not row["good"]}


def _unexcited(seed):
    return _judged(plain_logs.unexcited_row(seed), ("unexcited", seed))


def _count(rows, key):
    return sum(bool(row[key]) for row in rows)


def _line(label, rows):
    refused = [row for row in rows if not row["ok"]]
    peaks = [row["peak"] for row in rows if row["ok"]]
    times = [row["time"] for row in rows if np.isfinite(row["time"])]
    cells = [label, len(rows), f"{_count(rows, 'good') / len(rows):.0%}"]
    cells += [_count(rows, key) for key in ("wrong", "wrong_action", "false_fault")]
    cells += [f"{max(peaks):.2f}" if peaks else ""]
    cells += [f"{len(refused)} ({_count(refused, 'true_reason')})"]
    cells += [f"{np.median(times):.1f} / {max(times):.0f}" if times else ""]
    return "| " + " | ".join(map(str, cells)) + " |"


def _at_most(claim, rows, key, aim, value=True):
    known = [row[key] for row in rows if row[key] is not None]
    count = sum(bool(each) == value for each in known)
    allowed = binom.isf(CHANCE, len(known), aim) if aim and known else 0
    return Check(f"{claim} in at most {aim:.0%} ({count} of {len(known)})", count <= allowed)


def main(args):
    groups = {
        label: [kind for kind in kinds if not args.kind or kind.__name__ in args.kind]
        for label, kinds in GROUPS.items()
    }
    kinds = [kind for group in groups.values() for kind in group][:: args.every]
    jobs = [(kind, seed, how) for kind in kinds for seed in args.seeds for how in ("live", "log")]
    rows = in_parallel(_run, jobs, "physical plants")
    seeds = [PLAIN_LOGS * seed + k for seed in args.seeds for k in range(PLAIN_LOGS)][:: args.every]
    seeds *= not args.kind
    steps, closed = in_parallel(_step, seeds, "steps"), in_parallel(_unexcited, seeds, "in auto")

    head = ["plants", "runs", "good", "wrong", "of them wrong action", "false valve fault"]
    head += ["worst Ms/Mt", "refused (for the true reason)", "time in Pu, median / worst"]
    print("| " + " | ".join(head) + " |\n" + "|---" * len(head) + "|")
    parts = {kind.__name__.replace("_", " "): ([kind], ("live", "log")) for kind in kinds}
    parts = parts if args.each else {}
    for label, group in groups.items():
        parts |= {f"{label}, {how}": (group, (how,)) for how in ("live", "log")}
    for label, (group, hows) in (parts | {"all": (kinds, ("live", "log"))}).items():
        names = {kind.__name__ for kind in group}
        if own := [row for row in rows if row["job"][0] in names and row["job"][2] in hows]:
            print(_line(label, own))
    print(f"\nComputing per run, median: {np.median([row['cpu'] for row in rows]):.1f} s.")
    print(
        f"Step logs: {_count(steps, 'good')} of {len(steps)} are good, and {_count(steps, 'wrong')}"
        f" wrong. On {_count(steps, 'worse')}, only the first-order fit is good.\n"
        f"Unexcited logs: {_count(closed, 'ok')} of {len(closed)} give settings, and "
        f"{_count(closed, 'wrong')} of those are wrong."
    )
    missed = [row for row in rows + steps if not row["good"] or row.get("false_fault")]
    for row in (missed + [row for row in closed if row["ok"]]) * args.misses:
        figures = (f"{key} {row[key]:.2f}" for key in ("peak", "iae"))
        print(row["job"], *figures, row["reason"] or "", *row["findings"])
    return exit_status(
        [
            _at_most("the action is wrong", rows + steps, "wrong_action", 0),
            _at_most("the settings are wrong", rows + steps, "wrong", WRONG),
            _at_most("the settings are not good", rows, "good", 1 - GOOD, False),
            _at_most("a false fault of the valve is named", rows, "false_fault", FALSE_FAULT),
            _at_most("a refusal's reason is false", rows, "true_reason", 1 - TRUE_REASON, False),
            _at_most("a first-order fit does better", steps, "worse", WORSE_THAN_PLAIN),
            _at_most("an unexcited log gives wrong settings", closed, "wrong", 0),
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--every", type=int, default=1, metavar="N", help="every Nth kind and log")
    parser.add_argument("--kind", action="append", help="only this kind, such as conical_tank")
    parser.add_argument("--each", action="store_true", help="give a row for each kind")
    parser.add_argument("--misses", action="store_true", help="list the runs that are not good")
    sys.exit(main(parser.parse_args()))
