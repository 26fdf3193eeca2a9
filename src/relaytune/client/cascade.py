"""How a master's design and result depend on its slaves."""

from collections.abc import Iterator, Sequence

from relaytune.client.loop_client import LoopClient
from relaytune.config.groups import Wiring
from relaytune.formatting import duration, number
from relaytune.results.build import finite
from relaytune.store.result import AssumesPart, FindingPart, Result
from relaytune.validate.findings import NOISY_OUTPUT

_CLEARLY_SLOWER = 4.0  # a master's period over its slave's. Two equal plants give about 3
_OF_A_VALVE = ("dead-band", "slow-valve", "split-gain")
_NOISE_MARGIN = 4.0  # standard deviations, which must fit between a slave's output and its limit


def noise_caps(master: LoopClient, slaves: Sequence[LoopClient]) -> Iterator[tuple[float, str]]:
    """For each slave: the most noise on the master's output that it can bear, and its name."""
    for slave in slaves:
        config, values = slave.config, slave.pending or slave.old
        if master.taken and slave.taken and (pid := config.form.from_device(values)):
            found, scan = slave.taken.values, config.scan_with(values)
            level = found.get("setpoint", found["pv"])
            scale = Wiring.seen(master.config, master.taken.values["output"], config, level).scale
            gain = pid.kc * (scan.setpoint_weight + scan.period / pid.ti)
            gain += scan.derivative_weight * pid.derivative_jump(scan)
            own = slave.found.design and slave.found.design.max_output_noise
            margin = config.output.margin(found["output"]) / _NOISE_MARGIN
            cap = min(own or config.requirements.noise_cap, margin)
            yield cap / max(scale * gain, 1e-300), slave.name


def through_slaves(result: Result, master: LoopClient, slaves: Sequence[LoopClient]) -> Result:
    """The master's result, with the settings that it assumes of its slaves, and advice."""
    cap, capped_by = min(noise_caps(master, slaves), default=(None, ""))
    assumed, ours = [], result.model and master.config.scan.time_scale(result.model.plant)
    for slave in slaves:
        values, model = slave.pending or slave.old, slave.found.model
        pid = slave.config.form.from_device(values)
        terms = {"kc": pid.kc, "ti": finite(pid.ti), "td": pid.td} if pid else {}
        assumed.append(
            AssumesPart(loop=slave.name, new=bool(slave.pending), in_device=values, **terms)
        )
        theirs = model and result.settings and slave.config.scan.time_scale(model.plant)
        if ours and theirs and ours < _CLEARLY_SLOWER * theirs:
            result = result.noting(
                f"Its slave {slave.name} is not clearly faster: the periods are {duration(theirs)} "
                f"and {duration(ours)}. The cascade gains little, and {master.name} must be tuned "
                f"again whenever {slave.name} is."
            )

    def explained(finding: FindingPart) -> FindingPart:
        more, used = "", result.design and result.design.max_output_noise
        if finding.code in _OF_A_VALVE:
            more = " The output is the slave's setpoint, so the cause may also be that loop's lag,"
            more += " or its valve on a limit."
        elif finding.code == NOISY_OUTPUT and cap is not None and used == cap:
            size = number(cap, master.config.output.unit, 2)
            more = f" The cap of {size} protects the valve of {capped_by}."
        return finding.but(text=finding.text + more)

    return result.but(assumes=assumed, findings=list(map(explained, result.findings)))
