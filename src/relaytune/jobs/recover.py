"""Put back a loop that a run left behind."""

from pathlib import Path

from relaytune.config.file import make_driver
from relaytune.config.loop import Config
from relaytune.errors import Invalid
from relaytune.jobs.job import Job
from relaytune.jobs.proposal import for_a_recovery
from relaytune.points import Values
from relaytune.runtime.link import Link
from relaytune.runtime.log import engine_log
from relaytune.runtime.supervisor import on_a_link
from relaytune.safety.held_loop import Observers, Write
from relaytune.safety.lock import state_folder
from relaytune.safety.outcome import Outcome
from relaytune.safety.recovery import Recovery, Way
from relaytune.store.result import LoopPart, Result


class RecoverJob(Job):
    def __init__(
        self,
        config: Config,
        way: Way = "mend",
        journal: Path | None = None,
        siblings: frozenset[str] = frozenset(),
    ) -> None:
        if journal and not (journal.suffix == ".journal" and journal.is_file()):
            raise Invalid(f"{journal}: is no open journal. `relaytune recover` lists those.")
        super().__init__(config.loop.name, [config], make_driver(config).simulated)
        self.config, self._siblings = config, siblings
        self._way, self._journal = way, journal and journal.absolute()

    def _run(self) -> Result:
        outcome = on_a_link(self.config, self._recover)
        kept = " The run had finished writing its settings, and they are kept."
        return Result(
            status=outcome.status,
            message=outcome.message + (kept if outcome.kept else ""),
            written=outcome.kept is not None,
            warnings=outcome.warnings,
            loop=LoopPart(name=self.config.loop.name),
        )

    async def _recover(self, link: Link) -> Outcome:
        def confirm(values: Values | None, wanted: Values) -> None:
            lines = for_a_recovery(self.config, link.key, values, wanted)
            self._propose(lines, device=link.key, values=values, restore=wanted)

        def tell(write: Write) -> None:
            self._emit("write", **write._asdict())

        with engine_log(state_folder() / "recover.log") as log:
            return await Recovery(
                link, Observers(log, tell), confirm, self._way, self._journal, self._siblings
            ).run()
