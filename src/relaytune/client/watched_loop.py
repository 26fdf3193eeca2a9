"""The client of a loop whose plant is watched after the hand-back."""

import math

import numpy as np

from relaytune.client.tried_loop import TriedLoop
from relaytune.points import CLOSED
from relaytune.runtime.messages import HandedBack
from relaytune.store.result import Result
from relaytune.validate.after_hand_back import (
    FIRST_LOOK,
    SECOND_LOOK,
    AfterHandBack,
    Departure,
    from_a_limit,
)


class WatchedLoop(TriedLoop):
    _departure: Departure | None = None
    _looks = 0

    def watch(self, back: HandedBack) -> float:
        rows, part = self.recording.rows, self.found.model
        expected = self._expected(rows[-1].pv) if rows and part else None
        if back.at_a_limit and self._finding("unstable-plant") is None:  # that has its own warning
            scale = self.config.scan.time_scale(expected.model) if expected else None
            until, self._departure = from_a_limit(
                self.config, self.trace(-math.inf), back.time, scale, closed=back.mode in CLOSED
            )
            return until
        if not (expected and part and self.taken) or expected.model.runaway:
            return 0.0
        cycles = expected.period and len(self.tested.upset)
        after = AfterHandBack(
            self.config,
            expected.model,
            self.taken.values["output"] if math.isnan(self.home) else self.home,
            part.noise or 0.0,
            expected.valve,
            self._finding("wandering-load") or 0.0,
            float(np.ptp(self.tested.upset)) if cycles else 0.0,
            self._first_trial,
            self.tested.pv_bend,
        )
        # The moves of other loops, and its own while it waited, were not recorded.
        since = back.time + after.time_scale if back.in_a_group else -math.inf
        start, self._looks = max(back.time, since + after.time_scale / 4), self._looks + 1
        # A refused model may be far slower than anything that the test could show.
        longest = math.inf if self.found.settings else back.time - rows[0].time
        if self._looks == 1:
            return start + min(expected.model.dead_time + FIRST_LOOK * after.time_scale, longest)
        found = after.departure(self.trace(-math.inf), since, start, back.mode in CLOSED)
        if found and self._looks == 2:
            return rows[-1].time + min(SECOND_LOOK * after.time_scale, longest)
        self._departure = found
        return 0.0

    def amended(self, result: Result) -> Result:
        found, self._departure = self._departure, None
        if found is None:
            return result
        if found.needs_a_person:
            message = f"{found.text} {result.message or self.outcome.message}"
            result = result.but(status="unsafe", reason="plant-not-back", message=message)
        else:
            result = result.noting(found.text)
        return result.noting(*self.folder.keep_result(result)) if self.folder else result
