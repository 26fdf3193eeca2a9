"""The jobs of a site's loops. A site's job is their front, and runs them on one engine."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from relaytune.config.groups import Wiring
from relaytune.config.loop import Config
from relaytune.control.pid import Pid
from relaytune.errors import Aborted
from relaytune.experiments.record import Measurement
from relaytune.formatting import duration, number
from relaytune.jobs.engine_job import EngineJob
from relaytune.jobs.experiment import ExperimentJob
from relaytune.jobs.settings import finite
from relaytune.jobs.tune import TuneJob
from relaytune.points import Values
from relaytune.runtime.messages import News, Proposal, Tune, Wait
from relaytune.safety.device import listed
from relaytune.safety.gate import NewSettings, same_settings
from relaytune.safety.outcome import Outcome
from relaytune.store.result import AssumesPart, Result

_CLEARLY_SLOWER = 4.0  # a master's period over its slave's: two equal plants give about 3
_OF_A_VALVE = ("dead-band", "slow-valve", "split-gain")
_NOISE_PEAKS = 4.0  # σ, which must fit between a slave's output and its limit


class WaitJob(ExperimentJob):
    """A loop that is held, or watched, for the sake of another's test."""

    def __init__(self, config: Config, out: Path | None, *, in_manual: bool) -> None:
        super().__init__(config, Wait(in_manual), out, keep=out is not None)

    def evidence(self) -> None:
        return None

    def finish(self, outcome: Outcome) -> Result:
        return self.result_of(outcome)


class AssumedJob(WaitJob):
    """A slave that must hold the settings through which its master was tested."""

    def __init__(self, config: Config, master: str, assumed: Values) -> None:
        super().__init__(config, None, in_manual=False)
        self._master, self._assumed = master, assumed

    def begin(self, proposal: Proposal) -> None:
        if not same_settings(proposal.values, self._assumed):
            held, assumed = (
                listed(self.config, x, self._assumed) for x in (proposal.values, self._assumed)
            )
            raise Aborted(
                f"{self.name} holds {held}, and {self._master} was tested through {assumed}. Put "
                f"those in, or tune {self._master} again."
            )
        super().begin(proposal)


class MemberJob(TuneJob):
    def __init__(self, config: Config, out: Path | None, *, write: bool, serves: bool) -> None:
        """With `serves`, a master is then tested through it."""
        super().__init__(config, write=write, out=out, keep=out is not None)
        lends = serves and bool(config.settings)
        self.order = replace(self.order, task=Tune(config.method, write, lends))
        self._offers = True  # its master and its partner depend on whether there are any
        self.slaves: Sequence[EngineJob] = ()
        self._assumed = False
        self._capped_by: str | None = None

    def tell(self, news: News) -> None:
        if self.rows and not self._assumed:  # its own test has begun, so its slaves are closed
            self._assumed = True
            self._count_the_slaves()
        super().tell(news)

    def conclude(self, measurement: Measurement) -> NewSettings | None:
        settings = super().conclude(measurement)
        for slave in self.slaves:
            inner = slave.tuning.model if isinstance(slave, TuneJob) else None
            if inner and settings and settings.model:
                ours = self.config.scan.time_scale(settings.model)
                if ours < _CLEARLY_SLOWER * (theirs := slave.config.scan.time_scale(inner)):
                    self.tuning.warnings.append(
                        f"Its slave {slave.name} is not clearly the faster: the periods are "
                        f"{duration(theirs)} and {duration(ours)}. The cascade gains little, and "
                        f"{self.name} must be tuned again whenever {slave.name} is."
                    )
        return settings

    def _count_the_slaves(self) -> None:
        tuning, assumed = self.tuning, []
        for slave in self.slaves:
            new = slave.pending if isinstance(slave, TuneJob) else None
            pid = slave.config.form.from_device(values := new or slave.old)
            terms = {"kc": pid.kc, "ti": finite(pid.ti), "td": pid.td} if pid else {}
            assumed.append(AssumesPart(loop=slave.name, new=bool(new), in_device=values, **terms))
            if pid and (cap := self._noise_cap_for(slave, pid, values)) < tuning.noise_cap:
                tuning.keys = tuning.keys.model_copy(update={"max_output_noise": cap})
                self._capped_by = slave.name
        tuning.parts["assumes"] = assumed or None

    def _noise_cap_for(self, slave: EngineJob, pid: Pid, values: Values) -> float:
        """On this output, so that the slave's own keeps to its cap and clear of its limits."""
        assert self.taken and slave.taken and isinstance(slave, ExperimentJob)
        config, found = slave.config, slave.taken.values
        level = found.get("setpoint", found["pv"])
        scale = Wiring.seen(self.config, self.taken.values["output"], config, level).scale
        scan = config.scan_with(values)
        gain = pid.kc * (scan.setpoint_weight + scan.period / pid.ti)
        gain += scan.derivative_weight * pid.derivative_jump(scan)
        margin = config.output.margin(found["output"])
        return min(slave.tuning.noise_cap, margin / _NOISE_PEAKS) / max(scale * gain, 1e-300)

    def finish(self, outcome: Outcome) -> Result:
        if self._capped_by and (noisy := self.tuning.noisy_output):
            cap = number(self.tuning.noise_cap, self.tuning.output_unit, 2)
            noisy.text += f" The cap of {cap} is there to spare the valve of {self._capped_by}."
        result = super().finish(outcome)
        for finding in result.findings if self.slaves else ():
            if finding.code in _OF_A_VALVE:
                finding.text += (
                    " This master's valve is its slave, so the cause may also be that loop's own "
                    "lag, or its valve on a limit."
                )
        return result
