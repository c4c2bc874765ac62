"""Runs independent starts here, in worker processes, or on the user's executor."""

import math
import pickle
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from dataclasses import replace
from typing import Any

import loky

from bilevel_dsl.errors import BilevelError, OptionError
from bilevel_dsl.ir.expression import Array, Point
from bilevel_dsl.methods.budget import Budget
from bilevel_dsl.methods.history import Iteration
from bilevel_dsl.methods.proof.rays import find_ray
from bilevel_dsl.methods.run import Run

Start = Callable[[Run, int, Point], None]
Report = tuple[list[Array] | None, list[Iteration], bool]
_POLL = 0.05
_SINGLE_THREADED = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def run_starts(run: Run, start: Start, numbers: Iterable[int], given: Point, seconds: float = math.inf) -> None:
    """Calls `start` with each number, for at most `seconds` each."""
    if run.options.executor is not None or run.options.workers > 1:
        _Dispatcher(run, start, given, seconds).run_all(iter(numbers))
        return
    for number in numbers:
        if run.finished:
            break
        with run.budget.at_most(seconds):
            start(run, number, given)


def _remote(payload: bytes, number: int, seconds: float, end: float) -> Report:
    """One start in a worker. `end` is on the wall clock, since the start may have waited in a queue."""
    workspace, options, start, given = pickle.loads(payload)
    run = Run(workspace, options, Budget(max(min(seconds, end - time.time()), 0.0)))
    if not run.budget.spent:
        start(run, number, given)
    point = [run.incumbent.point[symbol] for symbol in run.form.origin()] if run.incumbent else None
    return point, run.history, run.ray is not None


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class _Dispatcher:
    """Each of our own workers is a pool of one, because a death breaks the whole pool that it happens in.

    If the user's pool breaks, the starts that it held are run again on our own workers, where the one at fault
    can only lose itself.
    """

    def __init__(self, run: Run, start: Start, given: Point, seconds: float) -> None:
        self._run, self._seconds, self._executor = run, seconds, run.options.executor
        self._payload = pickle.dumps(
            (run.workspace, replace(run.options, executor=None, workers=1, verbose=False), start, given)
        )
        self._idle: list[Any] = []
        self._running: dict[Future[Report], tuple[int, Any]] = {}
        self._again: list[int] = []

    @property
    def _width(self) -> int:
        """A cluster's size is not known, so it is handed many starts at once."""
        workers = self._run.options.workers
        return workers if self._executor is None or workers > 1 else 256

    def run_all(self, numbers: Iterator[int]) -> None:
        run = self._run
        reports: dict[int, Report] = {}
        try:
            while not run.budget.over and run.ray is None:
                while len(self._running) < self._width and not run.finished:
                    number = self._again.pop() if self._again else next(numbers, None)
                    if number is None:
                        break
                    self._submit(number)
                if not self._running:
                    break
                for future in wait(self._running, timeout=_POLL, return_when=FIRST_COMPLETED).done:
                    reports.update(self._collect(future))
                # In the order of their numbers, so that the answer does not depend on which finishes first.
                first_open = min([number for number, _ in self._running.values()] + self._again, default=math.inf)
                for number in sorted(reports):
                    if number < first_open or run.budget.limited:
                        self._accept(reports.pop(number))
        finally:
            for future, (_, pool) in self._running.items():
                if pool is None:
                    future.cancel()
            for pool in [*self._idle, *(pool for _, pool in self._running.values() if pool)]:
                pool.shutdown(wait=False, kill_workers=True)

    def _submit(self, number: int) -> None:
        # The worker stops early enough for its point to travel back and be verified here.
        remaining = self._run.budget.remaining
        arguments = self._payload, number, self._seconds, time.time() + remaining - min(0.1 * remaining, 1.0)
        if self._executor is not None:
            try:
                self._running[self._executor.submit(_remote, *arguments)] = number, None
                return
            except BrokenExecutor:
                self._executor = None
            except RuntimeError as error:
                raise OptionError(f"The executor takes no work ({error}). Pass one that is running.") from error
        pool = (
            self._idle.pop()
            if self._idle
            else loky.ProcessPoolExecutor(1, initializer=_ignore_interrupts, env=_SINGLE_THREADED)
        )
        self._running[pool.submit(_remote, *arguments)] = number, pool

    def _collect(self, future: Future[Report]) -> dict[int, Report]:
        number, pool = self._running.pop(future)
        error = CancelledError() if future.cancelled() else future.exception()
        if pool and isinstance(error, BrokenExecutor):
            pool.shutdown(wait=False, kill_workers=True)
        elif pool:
            self._idle.append(pool)
        elif isinstance(error, BrokenExecutor):
            self._executor = None
            self._again.append(number)
            return {}
        if error is None:
            return {number: future.result()}
        if isinstance(error, BilevelError):
            raise error
        self._run.log("worker", start=number, note=f"lost: {type(error).__name__}")
        self._run.lost += 1
        return {}

    def _accept(self, report: Report) -> None:
        """A worker's point is verified again here, like any other."""
        run, (values, history, unbounded) = self._run, report
        if values is not None:
            point = dict(zip(run.form.origin(), values, strict=True))
            run.offer(point)
            if unbounded:
                find_ray(run, point)
        for step in history:
            run.record(replace(step, seconds=run.budget.elapsed))
