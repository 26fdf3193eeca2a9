"""A site's whole plan in words: the order of the work, and then each loop's own proposal."""

from collections.abc import Iterator, Mapping

from relaytune.config.groups import LoopGroup
from relaytune.config.loop import Config
from relaytune.jobs.proposal import Lines, for_a_run
from relaytune.runtime.messages import Proposal, SiteOrder, Tune, Wait

_AT_ITS_TURN = (
    "each loop is read again at its turn. Its moves count from the output that its controller has "
    "by then, and a loop that someone has changed meanwhile is skipped"
)


def for_a_site(
    order: SiteOrder, configs: Mapping[str, Config], proposals: Mapping[str, Proposal | str]
) -> Lines:
    steps = [step for f in order.groups for step in _steps(order, f, configs, proposals)]
    lines = [("Plan" * (k == 1), f"{k}. {step}") for k, step in enumerate(steps, 1)]
    lines.append(("Note", _AT_ITS_TURN))
    for group in order.groups:
        for name in group.loops:
            lines.append(("Loop", name))
            if isinstance(proposal := proposals[name], str):
                lines.append(("Left out", proposal))
            else:
                lines += _of_one(order, group, name, configs, proposal)
    return lines


def _steps(
    order: SiteOrder,
    group: LoopGroup,
    configs: Mapping[str, Config],
    proposals: Mapping[str, Proposal | str],
) -> Iterator[str]:
    tasks = {name: order.orders[name].task for name in group.loops}
    if isinstance(proposals[group.loops[0]], str):
        return
    if not any(isinstance(task, Tune) for task in tasks.values()):
        names = [name for name, task in tasks.items() if not isinstance(task, Wait)]
        yield f"write the settings of {' and '.join(names)}" + ", as one change" * (len(names) > 1)
        return
    for stage in group.stages:
        if isinstance(tasks[stage[0]], Tune):
            step = f"tune {' and '.join(stage)}" + " together" * (len(stage) > 1)
            if slaves := [slave for name in stage for slave in group.slaves(name)]:
                step += f" through {' and '.join(slaves)}"
            masters = dict.fromkeys(master for name in stage for master in group.above(name))
            if held := [name for name in masters if not configs[name].stays_in_auto]:
                step += f", with {' and '.join(held)} held in manual"
            yield step


def _of_one(
    order: SiteOrder, group: LoopGroup, name: str, configs: Mapping[str, Config], proposal: Proposal
) -> Lines:
    task, master = order.orders[name].task, group.masters.get(name)
    own = for_a_run(configs[name], task, proposal)
    lines = [line for line in own if line[0] != "Or" and not (master and line[0] == "Master")]
    if not (master and isinstance(task, Tune | Wait)):
        return lines
    if any(isinstance(order.orders[each].task, Tune) for each in group.above(name)):
        settings = "its new" if isinstance(task, Tune) and task.lends else "its present"
        closed = f"runs on {settings} settings during the test of {master}, and moves its output"
        lines.append(("Slave", f"{closed} within its limits"))
    if configs[master].stays_in_auto and isinstance(task, Tune):
        lines.append(("Caution", f"{master} stays in auto. If it winds up, the run stops"))
    return lines
