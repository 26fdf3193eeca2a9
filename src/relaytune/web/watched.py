"""A job as a page shows it: what it is at, each loop's trend, and how it ended."""

import secrets
import time
from typing import Any

import numpy as np

from relaytune.client.job import Event, Job
from relaytune.control.model import Reals
from relaytune.formatting import duration, number
from relaytune.store.result import Result
from relaytune.views.pages import series
from relaytune.views.progress import Progress
from relaytune.views.verdict import verdict

# A simulator would be done before its page opens. It is held to this many seconds for each of so
# many samples, and then gathers speed.
_PACE, _PACED = 0.025, 400
_POINTS = 1500  # of a trend
_ESTIMATES = 5  # the latest are listed, to show how they firm up


class Watched:
    """The job's threads write it, and the server's reads it."""

    def __init__(self, job: Job, title: str = "") -> None:
        self.job, self.title, self.id = job, title, secrets.token_hex(4)
        self.loops = {
            config.loop.name: _Loop(Progress(config, job.simulated)) for config in job.loops
        }
        self.result: Result | None = None
        self.outcome = ""  # as HTML
        self.seen = False  # a page has shown its outcome
        job.subscribe(self._note)

    def end(self, result: Result, outcome: str) -> None:
        self.outcome, self.result = outcome, result

    def _note(self, event: Event) -> None:
        if event["event"] in ("proposal", "result"):
            return
        loop = self.loops[event["loop"]]
        loop.progress.note(event)
        if event["event"] == "ended":
            loop.ending = event["status"], event["message"] or "done"
        elif event["event"] == "sample" and self.job.simulated and not self.job.stop.error:
            count = len(loop.progress.rows)
            time.sleep(_PACE * min(1.0, (_PACED / count) ** 2) / len(self.loops))

    @property
    def headline(self) -> tuple[str, str]:
        """The tone, and the words."""
        if result := self.result:
            return verdict(result).tone, "The run has ended"
        going = [loop.progress for loop in self.loops.values() if not loop.ending]
        if silent := [p.silent_since for p in going if p.silent_since]:
            long = f"{time.monotonic() - min(silent):.0f} s"
            heard = ". Stopping, and trying to put the loop back" * bool(self.job.stop.error)
            return "unsafe", f"The link is lost: the device has not answered for {long}{heard}"
        if self.job.stop.error:
            return "aborted", "Stopping, and putting the loop back"
        if self.job.proposal:
            return "aborted", "Waiting for a confirmation"
        return "busy", self._in_hand().progress.phase.text if going else "finishing"

    def _in_hand(self) -> "_Loop":
        return max(self.loops.values(), key=lambda x: (bool(x.progress.rows), not x.ending))

    def state(self) -> dict[str, Any]:
        """The keys of the loop in hand also stand at the top."""
        ended, in_hand = self.result is not None, self._in_hand()
        loops = [loop.state(loop is in_hand or not loop.ending) for loop in self.loops.values()]
        tone, phase = self.headline
        self.seen = ended
        return loops[list(self.loops.values()).index(in_hand)] | {
            "job": self.id,
            "tone": tone,
            "phase": phase,
            "proposal": None if ended or self.job.stop.error else self.job.proposal,
            "loops": loops,
            "ended": ended,
            "outcome": self.outcome if ended else "",
        }


class _Loop:
    def __init__(self, progress: Progress) -> None:
        self.progress = progress
        self.ending: tuple[str, str] | None = None  # of a site's loop: its status and message
        self._rows: Reals = np.empty((0, 4))

    def state(self, with_trend: bool) -> dict[str, Any]:
        progress, config = self.progress, self.progress.config
        if fresh := progress.rows[len(self._rows) :]:
            self._rows = np.vstack([self._rows, fresh])
        rows = self._rows if with_trend else self._rows[:0]
        begun, (time, pv, output, setpoint) = len(rows) > 0, rows.T
        if begun and (now := progress.latest) and now.time > time[-1]:
            time, pv = np.append(time, now.time), np.append(pv, now.pv)
            output, setpoint = np.append(output, now.output), np.append(setpoint, setpoint[-1])
        moves = len(np.unique(setpoint[np.isfinite(setpoint)])) > 1
        tone, phase = self.ending or ("busy" if begun else "idle", progress.phase.text)
        return {
            "tone": tone,
            "phase": "waiting" if phase == "connecting" else phase,
            "clock": progress.clock,
            "estimate": progress.estimate or "not yet",
            "estimates": [
                f"at {duration(when)}: {text}" for when, text in progress.estimates[-_ESTIMATES:-1]
            ],
            "pvNow": number(pv[-1], config.pv.unit) if begun else "",
            "margin": progress.margin if begun else "",
            "outputNow": number(output[-1], config.output.unit) if begun else "",
            "pv": series(time, pv, _POINTS),
            "output": series(time, output, _POINTS),
            "setpoint": series(time, setpoint, _POINTS) if moves else None,
            "units": {"pv": config.pv.unit, "output": config.output.unit},
            "limits": {"pv": config.pv.bounds, "output": config.output.bounds},
        }
