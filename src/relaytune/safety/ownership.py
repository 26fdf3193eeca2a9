"""Each point's original value, our writes to it, its wanted final value, and its owner.

It changes only by events, which go into the journal so that `recover` can replay them.
"""

import math
from typing import Any

from relaytune.config.loop import Config
from relaytune.points import AUTO, CASCADE, MANUAL, RESTORED, SETTINGS, Values
from relaytune.safety.claim import Claim, OutputClaim, RampingClaim
from relaytune.safety.journal import Entry, Journal
from relaytune.safety.states import Owner

LONG_AGO = -math.inf  # when the writes of a dead run were sent


class Ownership:
    def __init__(self, config: Config, journal: Journal, found: Values) -> None:
        self.journal = journal
        self.output = OutputClaim(found["output"], config)
        spans = {"setpoint": config.pv.span, "load": config.output.span}
        self.claims: dict[str, Claim] = {
            name: RampingClaim(found[name], spans[name]) if name in spans else Claim(found[name])
            for name in RESTORED
            if name in found
        } | {"output": self.output}
        self.sent: set[str] = set()  # the points that we have tried to write
        # These are the original and the written value of each point that a mode command must undo.
        self.borrowed: dict[str, tuple[float, float]] = {}
        self.parked = self.pv_lost = False
        self.frozen_at: float | None = None  # what a lost PV read, if it looked like a good one
        self._disturbed = False  # our moves on another loop have changed this one
        self.setpoint_is_fixed = False  # it is known not to track the PV
        self.follows_a_slave = False  # the device moves this master's output, even in manual
        self.replayed = self.incomplete = False
        self.must_save = self._saves = False
        self.new_settings: Values | None = None  # these are to stay, in place of the ones found
        self.order = list(SETTINGS)  # the order in which to write the settings

    @property
    def found(self) -> Values:
        return {name: claim.found for name, claim in self.claims.items()}

    @property
    def wanted(self) -> Values:
        return {name: claim.wanted for name, claim in self.claims.items()}

    def is_ours(self, name: str) -> bool:
        return name in self.claims and self.claims[name].owner is Owner.OURS

    @property
    def touched(self) -> bool:
        """Once this is true, the journal must be on disk."""
        return bool(self.sent) or self._disturbed

    @property
    def holds_the_loop(self) -> bool:
        """Once someone else has moved the mode or the output, we write neither."""
        return all(self.is_ours(name) for name in ("mode", "output") if name in self.claims)

    @property
    def is_slave(self) -> bool:
        return "mode" in self.claims and self.claims["mode"].found == CASCADE

    def master_has_the_setpoint(self, values: Values) -> bool:
        """A slave's setpoint is its own only in auto. Its master may write it even in manual."""
        return values.get("mode") == CASCADE or (self.is_slave and values["mode"] != AUTO)

    @property
    def uncertain(self) -> list[str]:
        return [name for name, claim in self.claims.items() if claim.owner is Owner.UNCERTAIN]

    def record(self, event: str, *, time: float = 0.0, must: bool = False, **details: Any) -> None:
        """Journal and apply an event. With `must`, a disk error raises. A restore never sets it."""
        entry = {"event": event, **details}
        sync = self.touched or event in ("write", "reported", "upset")
        self.journal.append(entry, sync=sync, must=must)
        self._apply(entry, time)

    def replay(self, entries: list[Entry]) -> None:
        self.replayed = True
        for entry in entries:
            self._apply(entry, LONG_AGO)

    def _apply(self, entry: Entry, time: float) -> None:
        name, value = entry.get("point", ""), entry.get("value", 0.0)
        claim = self.claims.get(name) or Claim(value)  # a command has no state to keep
        match entry["event"]:
            case "write":
                self.sent.add(name)
                claim.sent(value, time)
                if name in SETTINGS and value != claim.wanted:  # the last one in is the first out
                    self.order.sort(key=name.__ne__)
                self._saves |= name == "save"
                self.must_save |= self._saves and name in SETTINGS
            case "refused":
                claim.was_refused()
            case "seen":
                claim.settle(value)
                self.must_save &= name != "save"
            case "near":
                claim.seen, claim.possible, claim.unknown = value, [], False
                if self.replayed:  # the earlier writes have had time to take effect
                    del claim.unconfirmed[:-1]
            case "possible":
                claim.possible.append((entry["low"], entry["high"]))
            case "unknown":
                claim.unknown = claim.dirty = True
            case "owner":
                claim.owner, claim.seen = Owner(entry["owner"]), value
            case "borrow":
                self.borrowed[name] = self.borrowed.get(name, (entry["home"],))[0], value
            case "return":
                self.borrowed.pop(name, None)
            case "upset":
                self._disturbed = True
            case "fixed":
                self.setpoint_is_fixed = True
            case "follows":
                self.follows_a_slave = bool(value)
                self.output.unknown = self.output.dirty = True
            case "holding":
                self.output.wanted = value
            case "park":
                self.parked, self.pv_lost = True, entry.get("pv_lost", False)
                self._want({"output": value, "mode": MANUAL})
            case "frozen":
                self.frozen_at = value
            case "commit":
                self.new_settings = entry["values"]
                self.order = list(entry["values"])
                self._saves |= entry.get("save", False)
                self._want(entry["values"])
            case "withdraw":
                self.new_settings = None
                self.order.reverse()
                self.must_save |= self._saves
                self._want({name: x for name, x in self.found.items() if name in SETTINGS})
            case "reclaim":  # a person has asked to restore every point, whoever moved it
                self.parked = self.pv_lost = False
                self._want({name: x for name, x in self.found.items() if name not in SETTINGS})
                for claim in self.claims.values():
                    claim.owner, claim.unknown = Owner.OURS, True
            case "incomplete":  # the disk failed, so a restore may have begun unrecorded
                self.incomplete = True
                for point in self.sent & self.claims.keys():
                    claim = self.claims[point]
                    claim.unconfirmed.insert(0, (time, claim.wanted))

    def _want(self, values: Values) -> None:
        for name in values.keys() & self.claims.keys():
            self.claims[name].wanted = values[name]
