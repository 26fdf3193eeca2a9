"""`apply`: write a stored run's settings to its controllers."""

from collections.abc import Sequence
from pathlib import Path

from relaytune.client.engine_job import EngineJob
from relaytune.client.loop_client import LoopClient, check_may_take
from relaytune.client.stored_run import WritingLoop, config_for, earlier_settings, open_whole
from relaytune.config.loop import Config
from relaytune.errors import Aborted, Invalid
from relaytune.formatting import number
from relaytune.points import Values
from relaytune.results.comparison import old_against_new
from relaytune.results.device import new_settings
from relaytune.results.stored import Keys, StoredLoop, designed_again, with_settings
from relaytune.runtime.messages import Proposal, Wait
from relaytune.safety.device import listed
from relaytune.safety.gate import same_settings
from relaytune.store.result import Result

_DESIGNED = ("model", "settings", "robustness", "design", "findings", "surge", "schedule", "pair")


def apply_job(run: Path, config: Path | None, loops: Sequence[str] | None, keys: Keys) -> EngineJob:
    """Without `config`, it uses the run's own copy. `keys` design the settings again first."""
    folder, given = open_whole(run, config)
    members, usable = folder.members(), with_settings(folder, loops)
    designed = designed_again(usable, keys) if keys else {x: loop.run for x, loop in usable.items()}
    for name, member in members.items() if keys else ():
        master = member.result()
        slaves = {slave.loop for slave in master.assumes or ()} & designed.keys()
        if slaves and (name in designed or master.written):
            raise Invalid(
                f"{name} was tested through the run's own settings of {min(slaves)}, so those may "
                "not change. Pick the other loops with `--loop`, or tune again with the new keys."
            )
    clients: list[LoopClient] = []
    for name, new in designed.items():
        if new.pair and new.pair.partner not in designed:
            message = f"{name} goes together with {new.pair.partner}, which has no settings."
            raise Aborted(message, "no-settings")
        clients.append(client := _ApplyLoop(usable[name], given(name), new, config))
        for slave in (slave for slave in new.assumes or () if slave.loop not in designed):
            if slave.loop in members:
                own = config_for(members[slave.loop], Result(), given(slave.loop))
                clients.append(_AssumedSlave(own, name, slave.in_device))
                continue
            held = ", ".join(f"{key} = {number(x)}" for key, x in slave.in_device.items())
            client.cautions.append(
                f"These settings assume that {slave.loop} has {held}. Only a site's run can check "
                "that, so check it yourself."
            )
    for each in clients:
        check_may_take(each.config)
    return EngineJob(folder.site_of([each.config for each in clients]), clients, None, folder)


class _ApplyLoop(WritingLoop):
    def __init__(
        self, loop: StoredLoop, config: Config | None, designed: Result, file: Path | None
    ) -> None:
        config = config_for(loop.folder, loop.run, config)
        super().__init__(config, new_settings(designed, loop.folder.path), loop.folder, loop.run)
        self._parts = {part: getattr(designed, part) for part in _DESIGNED}
        self._file = file and str(file)  # a log's run has no config, and its rollback needs one
        self.found = self.found.but(ultimate=designed.ultimate, **self._parts)

    def keep_way_back(self, pending: Values | None) -> None:
        self.source.save_result(self._run_with(pending=pending))

    def finish(self) -> Result:
        result = super().finish()
        if kept := self.outcome.kept:
            run = self._run_with(new=kept).but(**self._parts, written=True)
            assert run.device
            device = run.device.but(changes=run.device.changes + result.changes)
            comparison = old_against_new(run, self.config)
            run = run.but(device=device, config=run.config or self._file, comparison=comparison)
            return result.but(comparison=comparison).noting(*self.source.keep_result(run))
        if self.taken and result.status != "unsafe":
            return result.noting(*self.source.keep_result(self.stored))
        return result

    def _run_with(self, new: Values | None = None, pending: Values | None = None) -> Result:
        """A rollback goes to what these settings replaced, not to an earlier design of the run."""
        run, before, earlier = self.stored, self.stored.device, earlier_settings(self.stored)
        device = self.device_part(new, pending)
        assert device
        ours = earlier and any(same_settings(self.old, held) for held in earlier.replacing)
        if before and ours:
            device = device.but(old=before.old, new=new or self.old, found=before.found)
        writes = (before.writes if before else []) + device.writes
        return run.but(device=device.but(changes=run.changes, writes=writes), written=bool(ours))


class _AssumedSlave(LoopClient):
    """A slave that must still hold the settings through which its master was tested."""

    def __init__(self, config: Config, master: str, assumed: Values) -> None:
        super().__init__(config, Wait(in_manual=False), None)
        self._master, self._assumed = master, assumed

    def begin(self, proposal: Proposal) -> None:
        if not same_settings(proposal.values, self._assumed):
            held, assumed = (
                listed(self.config, x, self._assumed) for x in (proposal.values, self._assumed)
            )
            raise Aborted(
                f"{self.name} holds {held}, and {self._master} was tested through {assumed}. Put "
                f"those in, or tune {self._master} again.",
                "not-ready",
            )
        super().begin(proposal)
