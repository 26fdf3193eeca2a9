"""Nothing moves a real plant before a person has seen what will happen."""

import os
import queue
import sys
import threading

from relaytune.client.job import NOT_CONFIRMED, Event, Job
from relaytune.views.terminal import say, write

_POLL = 0.1  # seconds between looks at the stop flag


def ask_at_terminal(job: Job, yes: bool) -> None:
    def on_event(event: Event) -> None:
        if event["event"] != "proposal":
            return
        say(event["loop"], "bold")
        for label, text in event["lines"]:
            say(*((text, "bold") if label == "Loop" else (f"  {label:<9}{text}",)))
        if not yes and not (sys.stdin and sys.stdin.isatty()):
            job.stop.set(
                "A real plant moves only after a confirmation. Run in a terminal, or add `--yes`.",
                "not-confirmed",
            )
        elif yes or _says_yes(job):
            job.confirm(event["id"])
        else:
            job.stop.set(NOT_CONFIRMED, "not-confirmed")

    job.subscribe(on_event)


def _says_yes(job: Job) -> bool:
    write(sys.stderr, "Go ahead? [y/N] ")
    answers: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_read_answer, args=(answers,), daemon=True).start()
    while not job.stop.error:
        try:
            return answers.get(timeout=_POLL).strip().lower() in (b"y", b"yes")
        except queue.Empty:
            continue
    return False


def _read_answer(answers: "queue.SimpleQueue[bytes]") -> None:
    try:  # unbuffered, since a thread left waiting in sys.stdin would block the exit
        answers.put(os.read(sys.stdin.fileno(), 100))
    except OSError:
        answers.put(b"")
