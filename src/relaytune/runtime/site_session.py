"""One run of the engine on a site: look at every loop, ask once, and do each family in turn."""

import asyncio
from collections.abc import Coroutine, Mapping
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from typing import Any

from relaytune.clock import Stop
from relaytune.config.file import make_driver
from relaytune.config.groups import LoopGroup
from relaytune.driver import Driver
from relaytune.errors import Aborted
from relaytune.runtime.client import Asker, LoopAsker
from relaytune.runtime.group_session import GroupSession
from relaytune.runtime.link import Link
from relaytune.runtime.log import engine_log
from relaytune.runtime.messages import Client, OfLoop, Order, Proposal, SiteClient, SiteOrder, Tune
from relaytune.runtime.session import Session, run_order, unless_stopped
from relaytune.runtime.shared_link import SharedLink, connect_site
from relaytune.safety import preflight
from relaytune.safety.group import HeldGroup, LoopWorker
from relaytune.safety.hold import LeftBehind, check_not_left_behind, reserved
from relaytune.safety.outcome import Outcome
from relaytune.safety.recovery import described


def run_any(order: Order | SiteOrder, client: Asker, stop: Stop) -> Coroutine[Any, Any, Outcome]:
    """The drivers are made at once, since importing their libraries would hold up the engine."""
    if isinstance(order, Order):
        return run_order(order, make_driver(order.config), client, stop)
    connected = connect_site({name: each.config for name, each in order.orders.items()})
    return _run_site(order, *connected, client, stop)


async def _run_site(
    order: SiteOrder,
    drivers: Mapping[str, Driver[Any]],
    lines: list[SharedLink],
    client: Asker,
    stop: Stop,
) -> Outcome:
    """Each loop's own verdict is told as it comes. The one returned says only that all have."""
    async with AsyncExitStack() as stack:
        for line in lines:
            stack.push_async_callback(line.close)
        await _SiteSession(order, drivers, client, stop, stack).run()
    return Outcome()


class _SiteSession:
    def __init__(
        self,
        order: SiteOrder,
        drivers: Mapping[str, Driver[Any]],
        client: Asker,
        stop: Stop,
        stack: AsyncExitStack,
    ) -> None:
        self._order, self._client, self._stop, self._stack = order, client, stop, stack
        self._sessions: dict[str, Session] = {}
        self._journals: dict[str, LeftBehind] = {}
        for name, each in order.orders.items():
            log, own = stack.enter_context(engine_log(each.log)), stop.child()
            link = Link(each.config, drivers[name], own)
            log.info("Run %s on %s: %s", each.run, link.key, type(each.task).__name__)
            stack.push_async_callback(link.close)
            self._sessions[name] = Session(each, link, LoopAsker(client, name), own, log)
        for group in order.groups:
            for name in group.loops:
                tasks = (order.orders[master].task for master in group.above(name))
                self._sessions[name].serves_a_master = any(isinstance(t, Tune) for t in tasks)

    async def run(self) -> None:
        plan: dict[str, Proposal | str] = {}
        for group in self._order.groups:
            plan |= _all_or_none({name: await self._first_look(name) for name in group.loops})
        try:
            if any(isinstance(each, Proposal) for each in plan.values()):
                await unless_stopped(self._stop, self._client.ask(SiteClient.approve, plan))
        except Aborted as error:
            self._stop.set(str(error))
        for group in self._order.groups:
            outcomes = await self._do(group, {name: plan[name] for name in group.loops})
            for name, outcome in outcomes.items():
                self._client.tell(OfLoop(name, outcome))
            with suppress(Aborted):  # then the front does it after the run
                await unless_stopped(self._stop, self._client.ask(SiteClient.wind_up, group.loops))

    async def _first_look(self, name: str) -> Proposal | str:
        """The loop stays locked until the whole site is done."""
        session = self._sessions[name]
        if self._stop.reason:
            return self._stop.reason
        try:
            self._journals[name] = await self._stack.enter_async_context(reserved(session.link))
            check_not_left_behind(session.link, self._journals[name][0])
            return await session.propose(watching=False)
        except Exception as error:
            return session.noted(error)

    async def _do(self, group: LoopGroup, plan: Mapping[str, Proposal | str]) -> dict[str, Outcome]:
        looks = await self._look_again(plan)
        proposals = {name: x for name, x in looks.items() if isinstance(x, Proposal)}
        if not proposals:
            return {n: Outcome("aborted", f"{why} Nothing was moved.") for n, why in looks.items()}
        workers = {name: await self._worker(name, x) for name, x in proposals.items()}
        held = HeldGroup(group, workers)
        work = GroupSession(held, self._sessions, proposals)
        outcomes = await held.hold(work.run)
        for name, outcome in outcomes.items():
            outcome = replace(outcome, duration=work.durations.get(name, outcome.duration))
            outcome = outcome if name in work.tested else replace(outcome, duration=None)
            notes = list(map(described, self._journals[name][1]))
            outcomes[name] = self._sessions[name].finished(outcome, notes)
        return outcomes

    async def _look_again(self, plan: Mapping[str, Proposal | str]) -> Mapping[str, Proposal | str]:
        """At its turn. A loop in auto is watched first, and all are then read at one time."""
        confirmed = {name: x for name, x in plan.items() if isinstance(x, Proposal)}
        looks = plan
        for last in (False, True):
            if all(isinstance(look, Proposal) for look in looks.values()):
                found = await asyncio.gather(
                    *(self._look(n, x, last) for n, x in confirmed.items())
                )
                looks = _all_or_none(dict(zip(confirmed, found, strict=True)))
        return looks

    async def _look(self, name: str, confirmed: Proposal, last: bool) -> Proposal | str:
        session = self._sessions[name]
        try:
            if self._stop.reason:
                raise Aborted(self._stop.reason)
            proposal = await session.propose()
            change = preflight.changed(session.config, confirmed.values, proposal.values, False)
            if change or proposal.traits != confirmed.traits:
                change = change or "the block's own keys were edited"
                raise Aborted(f"{name} is skipped: since the plan was confirmed, {change}.")
            if last:
                await unless_stopped(session.stop, session.client.ask(Client.begin, proposal))
        except Exception as error:
            return session.noted(error)
        return proposal

    async def _worker(self, name: str, proposal: Proposal) -> LoopWorker:
        session = self._sessions[name]
        loop = await session.take_stock(proposal, self._journals[name])
        return LoopWorker(loop, session.order.run, session.stop)


def _all_or_none(looks: dict[str, Proposal | str]) -> dict[str, Proposal | str]:
    """Of one family."""
    for name, look in looks.items():
        if isinstance(look, str):
            skipped = f"Skipped, since it cannot be done without {name}. {look}"
            return {n: x if isinstance(x, str) else skipped for n, x in looks.items()}
    return looks
