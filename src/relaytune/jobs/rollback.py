"""`rollback`: put back the settings that a stored run replaced."""

from collections.abc import Sequence
from pathlib import Path

from relaytune.client.engine_job import EngineJob
from relaytune.client.stored_run import (
    WritingLoop,
    config_for,
    earlier_settings,
    note_rollback,
    open_whole,
)
from relaytune.errors import Aborted, Invalid
from relaytune.points import Values
from relaytune.store.result import Result


def rollback_job(run: Path, config: Path | None, loops: Sequence[str] | None) -> EngineJob:
    """Without `config`, it uses the run's own copy."""
    folder, given = open_whole(run, config)
    runs, clients = {name: x.result() for name, x in folder.members().items()}, {}
    for name, member in folder.members(loops).items():
        if earlier := earlier_settings(runs[name]):
            own = config_for(member, runs[name], given(name))
            clients[name] = _RollbackLoop(own, earlier, member, runs[name])
    if not clients:
        message = f"{folder.path}: its settings are not written, so there is nothing to roll back."
        raise Aborted(message, "no-settings")
    for name, master in runs.items():
        for slave in (slave.loop for slave in master.assumes or () if slave.new):
            if slave in clients and name not in clients and earlier_settings(master):
                raise Invalid(f"{name} assumes the new settings of {slave}. Roll back both.")
    undone = list(clients.values())
    return EngineJob(folder.site_of([each.config for each in undone]), undone, None, folder)


class _RollbackLoop(WritingLoop):
    def keep_way_back(self, pending: Values | None) -> None:
        """Both sets are in the folder already. This shows that it can take the outcome too."""
        self.source.save_result(self.stored)

    def finish(self) -> Result:
        result = super().finish()
        if not (result.written and result.device):
            return result
        return result.noting(*note_rollback(self.source, self.stored, result.device.left))
