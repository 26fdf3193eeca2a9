"""The samples and writes of a live run, and the `Trace` that is made from them."""

import math

import numpy as np

from relaytune.config.loop import Config
from relaytune.control.model import Reals
from relaytune.identify.sampling import as_the_controller_moved
from relaytune.identify.trace import Excitation, Moves, Trace, logged_moves, moves_of
from relaytune.runtime.messages import News, Proposal, Row
from relaytune.safety.held_loop import Write
from relaytune.store.run_folder import TraceWriter


class Recording:
    """One thread adds to it while others read it, so each reader takes a copy of a list."""

    def __init__(self, simulated: bool) -> None:
        self._in_step = simulated  # one clock runs both the controller and the sampling
        self.rows: list[Row] = []
        self.writes: list[Write] = []
        self.file: TraceWriter | None = None

    def add(self, news: News) -> None:
        """Raises OSError, once, if the file cannot take a row."""
        if isinstance(news, Write):
            self.writes.append(news)
        elif isinstance(news, Row):
            self.rows.append(news)
            file, self.file = self.file, None
            if file:
                file.add(*news)
            self.file = file

    @property
    def columns(self) -> Reals:
        """Time, PV, output and setpoint."""
        return np.array(self.rows[:]).reshape(-1, 4).T

    def trace(
        self, config: Config, taken: Proposal, since: float, until: float = math.inf
    ) -> Trace:
        """The samples between two times. `taken` is the loop as it was found."""
        time, pv, output, setpoint = self.columns
        pv[~config.pv.plausible(pv) & ~np.isnan(pv)] = np.inf
        kind = Excitation.AUTO_TEST if config.stays_in_auto else Excitation.MANUAL_TEST
        trace = Trace(
            time,
            pv,
            output,
            taken.values["output"],
            config.output.split,
            kind=Excitation.TRIAL if taken.trial else kind,
            cycle_time=config.output.cycle_time,
        )
        sent = np.array([write.time for write in self.writes[:] if write.point == "output"])
        trace, scan = trace.moved_at(sent).since(since, until), config.scan.period
        if len(trace.time) < 2 or trace.kind is Excitation.MANUAL_TEST:
            return trace
        if taken.trial and not taken.trial.by_device:  # relaytune's own PID closed the loop
            return trace.in_closed_loop(logged_moves(time, setpoint), config.loop.sample_time)
        closed = trace.in_closed_loop(self._setpoint_moves(config, taken), scan)
        return as_the_controller_moved(closed, scan, in_step=self._in_step)

    def _setpoint_moves(self, config: Config, taken: Proposal) -> Moves:
        """When each move was sent, and the value that the device then held."""
        sent = [(w.time, w.value) for w in self.writes[:] if w.point == "setpoint" and w.time > 0]
        start = taken.values["setpoint"] if config.stays_in_auto or not sent else sent[0][1]
        when, level = np.array([(0.0, start), *sent]).T
        if config.stays_in_auto and sent:
            time, *_, held = self.columns
            last = np.searchsorted(time, [*when[2:], np.inf], "right") - 2  # before the next move
            level[1:] = np.where(time[last] > when[1:], held[last], level[1:])
        return moves_of(when, level)
