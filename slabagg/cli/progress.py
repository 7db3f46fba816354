"""What a command is doing, on standard error: a bar on a terminal, and elsewhere, as in a job's log, a rare line."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

from slabagg.cli.display import printable, say

SECONDS_BETWEEN_LOG_LINES = 15.0
SECONDS_BETWEEN_REDRAWS = 0.25


class Step(NamedTuple):
    text: str
    share_done: float | None = None


class Progress:
    """The work sets `step`, and a thread shows it, so the time moves on during a step that reports nothing."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._has_compiled = False
        self._started = time.monotonic()
        self.step = Step("")

    @contextmanager
    def showing(self, text: str) -> Iterator[None]:
        self.step = Step(text)
        if self._quiet:
            yield
            return
        with self._announcing_compilation(), self._bar() if sys.stderr.isatty() else self._log():
            yield

    def of_rows(self, total: int, then: str | None = None) -> Callable[[int], None]:
        """Return a function that is told how many rows are done. `then` is the step after the last."""

        def report(done: int) -> None:
            rows = Step(f"Predicted {done:,} of {total:,} rows", done / total)
            self.step = Step(then) if then and done >= total else rows

        return report

    def of_passes(self, number: int, done: int, parts: int) -> None:
        self.step = Step(f"Fitting, pass {number} over the rows", done / parts if parts > 1 else None)

    def _line(self) -> str:
        return printable(f"{self.step.text} ({time.monotonic() - self._started:,.0f} s)")

    def _log(self) -> AbstractContextManager[None]:
        return _repeating(lambda: say(self._line(), err=True), SECONDS_BETWEEN_LOG_LINES)

    @contextmanager
    def _bar(self) -> Iterator[None]:
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        def drawn() -> Table:
            share = self.step.share_done
            row = Table.grid(padding=(0, 1))
            row.add_row(ProgressBar(None if share is None else 1, share or 0, width=20), Text(self._line()))
            return row

        rate = 1 / SECONDS_BETWEEN_REDRAWS
        with Live(console=Console(stderr=True), get_renderable=drawn, refresh_per_second=rate, transient=True):
            yield

    def _announcing_compilation(self) -> AbstractContextManager[Any]:
        from numba.core import event

        progress = self

        class Announcer(event.Listener):
            def on_start(self, _: event.Event) -> None:
                if not progress._has_compiled:
                    say("Compiling, which takes up to a minute. Later runs of this kind skip it.", err=True)
                progress._has_compiled = True

            def on_end(self, _: event.Event) -> None:
                """Nothing is shown when compilation ends."""

        return event.install_listener("numba:compile", Announcer())


@contextmanager
def _repeating(action: Callable[[], None], seconds: float) -> Iterator[None]:
    stopped = threading.Event()

    def repeat() -> None:
        while not stopped.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()
