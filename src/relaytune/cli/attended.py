"""The terminal as a client of a job."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from relaytune.client.job import Job
from relaytune.runtime.signals import stop_on_signals
from relaytune.store.result import Result
from relaytune.views.confirmation import ask_at_terminal
from relaytune.views.progress import Progress, TerminalView
from relaytune.views.terminal import say


@contextmanager
def attended(job: Job, *, yes: bool = False, live_page: bool = False) -> Iterator[Result]:
    """Runs the job. Print inside this block: a second Ctrl-C must not hide the loop's state."""
    ask_at_terminal(job, yes)
    progress = [Progress(config, job.simulated) for config in job.loops]
    with stop_on_signals(job.stop), ExitStack() as pages:
        if live_page:
            from relaytune.web.live import LivePage

            page = LivePage(job)
            pages.enter_context(page.open())
            say(f"Watch the run at {page.url}")
        with TerminalView(progress) as view:
            job.subscribe(view.note)
            result = job.run()
        yield result
