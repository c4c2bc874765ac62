"""Progress bars on standard error, shown only on a terminal and only once the work has proved long."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from bilevel_dsl.solving import history

_DELAY = 0.5


@contextmanager
def reading_bar() -> Iterator[Callable[[float], None]]:
    layout = "reading {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=1.0, bar_format=layout, delay=_DELAY, leave=False, disable=None) as bar:
        yield lambda share: bar.update(share - bar.n)


@contextmanager
def solving_bar(seconds: float | None, shown: bool = True) -> Iterator[None]:
    """The time used, with the best value and the bound so far."""
    if not (shown and sys.stderr.isatty()):
        yield
        return
    total = seconds if seconds and 0 < seconds < float("inf") else None
    layout = "solving {percentage:3.0f}%|{bar}| {elapsed}{postfix}" if total else "solving {elapsed}{postfix}"
    began, done = time.monotonic(), threading.Event()
    with tqdm(total=total, bar_format=layout, delay=_DELAY, leave=False, dynamic_ncols=True, miniters=0) as bar:

        def show(step: history.Iteration) -> None:
            figures = {"best": step.best, "bound": step.bound}
            bar.set_postfix(
                {name: f"{value:.6g}" for name, value in figures.items() if value is not None}, refresh=False
            )

        def tick() -> None:
            while not done.wait(0.2):
                bar.update(min(time.monotonic() - began, total or float("inf")) - bar.n)

        clock, token = threading.Thread(target=tick, daemon=True), history.watcher.set(show)
        clock.start()
        try:
            yield
        finally:
            history.watcher.reset(token)
            done.set()
            clock.join()
