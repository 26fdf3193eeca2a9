"""The front's side of a run: start the engine, answer it, and stand in for it if it fails."""

import logging
import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

from relaytune.clock import Stop
from relaytune.config.file import make_driver
from relaytune.config.loop import Config
from relaytune.errors import RelaytuneError
from relaytune.runtime import virtual_time
from relaytune.runtime.channel import BEAT, MISSED_BEATS, Answer, Channel, Closed, Halt, Question
from relaytune.runtime.client import LocalAsker
from relaytune.runtime.link import Link
from relaytune.runtime.log import engine_log
from relaytune.runtime.messages import Client, News, OfLoop, Order, SiteClient, SiteOrder
from relaytune.runtime.site_session import run_any
from relaytune.runtime.windows import kept_awake, own_interpreter
from relaytune.safety.held_loop import Observers, explain
from relaytune.safety.outcome import Outcome
from relaytune.safety.recovery import Recovery

_STARTUP_BEATS = 300  # nothing is touched before the engine's first message
_POLL = 0.05  # seconds between looks at the stop flag


def execute(order: Order | SiteOrder, client: Any, stop: Stop) -> Outcome:
    """`front` is a `Client`, or for a site a `SiteClient`."""
    first = order if isinstance(order, Order) else next(iter(order.orders.values()))
    if make_driver(first.config).simulated:
        return execute_here(order, client, stop)
    workers: list[threading.Thread] = []
    ended: set[str] = set()

    def tell(news: News | OfLoop) -> None:
        if isinstance(news, OfLoop) and isinstance(news.news, Outcome):
            ended.add(news.loop)
        client.tell(news)

    with kept_awake(), engine_log(order.log) as log:
        outcome = _supervise(order, client, tell, stop, workers, log)
        if outcome is None:
            log.error("The engine process died or hung. The front puts the loop back.")
            outcome = _stand_in(order, ended, tell)
    for worker in workers:  # a fit may still be at work, and the result must not change under us
        worker.join()
    return outcome


def execute_here(order: Order | SiteOrder, client: Any, stop: Stop) -> Outcome:
    """In this process and in virtual time."""
    return virtual_time.run(run_any(order, LocalAsker(client), stop), virtual=True)


def _stand_in(order: Order | SiteOrder, ended: set[str], tell: Callable[[Any], None]) -> Outcome:
    if isinstance(order, Order):
        with engine_log(order.log) as log:
            observers, run = Observers(log, tell), order.run
            return on_a_link(order.config, lambda x: Recovery(x, observers).after_the_death_of(run))
    for name in (name for group in order.groups for name in group.loops if name not in ended):
        own = partial(lambda loop, news: tell(OfLoop(loop, news)), name)
        own(_stand_in(order.orders[name], ended, own))
    return Outcome()


def on_a_link(config: Config, work: Callable[[Link], Awaitable[Outcome]]) -> Outcome:
    async def run() -> Outcome:
        link = Link(config, make_driver(config))
        try:
            return await work(link)
        finally:
            await link.close()

    return virtual_time.run(run())


def _start_engine(log: Path | None) -> "subprocess.Popen[bytes]":
    """Detached, so that what ends the terminal does not end it."""
    program, environment = own_interpreter()
    environment |= {"OPENBLAS_NUM_THREADS": "1"}
    environment |= {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    with ExitStack() as files:
        errors: IO[bytes] | int = subprocess.DEVNULL
        with suppress(OSError):
            errors = files.enter_context(log.open("ab")) if log else errors

        def start(flags: int = 0) -> "subprocess.Popen[bytes]":
            return subprocess.Popen(
                [program, "-P", "-m", "relaytune.runtime.process"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                bufsize=0,
                env=os.environ | environment,
                start_new_session=True,
                creationflags=flags,
            )

        if sys.platform == "win32":
            apart = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
            with suppress(PermissionError):  # a terminal may end its whole job, if we stay in it
                return start(apart | subprocess.CREATE_BREAKAWAY_FROM_JOB)
            return start(apart)
        return start()


def _supervise(
    order: Order | SiteOrder,
    client: Client | SiteClient,
    tell: Callable[[News | OfLoop], None],
    stop: Stop,
    workers: list[threading.Thread],
    log: logging.Logger,
) -> Outcome | None:
    """None if the engine died or went silent. Either way it is gone when this returns."""
    engine = _start_engine(order.log)
    assert engine.stdin and engine.stdout
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    channel = Channel(engine.stdout, engine.stdin, inbox.put)
    channel.send(order)

    def explained(error: Exception) -> str:
        if not isinstance(error, RelaytuneError):
            log.error("The front failed.", exc_info=error)
        return explain(error)

    def answer(question: Question) -> None:
        try:
            reply = Answer(question.number, getattr(client, question.method)(question.argument))
        except Exception as error:
            reply = Answer(question.number, None, explained(error))
        channel.send(reply)

    beats_left, next_beat, halted = _STARTUP_BEATS, 0.0, False
    try:
        while beats_left:
            if stop.reason and not halted:
                channel.send(Halt(stop.reason))
                halted = True
            if time.monotonic() >= next_beat:
                channel.send(None)
                beats_left, next_beat = beats_left - 1, time.monotonic() + BEAT
            try:
                message = inbox.get(timeout=_POLL)
            except queue.Empty:
                continue
            beats_left = MISSED_BEATS
            if isinstance(message, Outcome | Closed):
                return message if isinstance(message, Outcome) else None
            if isinstance(message, Question):
                worker = threading.Thread(target=answer, args=(message,), daemon=True)
                worker.start()
                # A person may never answer, so that question is not waited for.
                workers += [] if message.method == Client.approve.__name__ else [worker]
            elif message is not None:
                try:
                    tell(message)
                except Exception as error:
                    stop.set(explained(error))
        return None
    finally:
        engine.kill()
        engine.wait()
        channel.close(wait=0.0)
