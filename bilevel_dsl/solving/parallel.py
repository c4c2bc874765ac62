"""Runs independent starts in worker processes, or on the user's executor."""

import math
import pickle
import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import closing
from dataclasses import replace
from typing import Any

from bilevel_dsl.errors import BilevelError, OptionError
from bilevel_dsl.ir.expression import Array
from bilevel_dsl.methods.batches import POLL_SECONDS, own_pool
from bilevel_dsl.methods.contract import Candidate, Method, Pause, Proposal, Ray
from bilevel_dsl.solving.clock import Clock
from bilevel_dsl.solving.history import History, Iteration
from bilevel_dsl.solving.run import Run

# A worker's best point, its ray and its history. Symbols lose their identity on the way, so points travel as lists.
Report = tuple[list[Array] | None, list[Array | None] | None, list[Iteration]]
# A cluster's size is not known, so it is handed up to so many starts at once.
_AT_ONCE = 256


def _remote(payload: bytes, number: int, seconds: float, end: float) -> Report:
    """One start in a worker. `end` is on the wall clock, since the start may have waited in a queue."""
    workspace, options, method, start = pickle.loads(payload)
    run = Run(workspace, options, Clock(max(min(seconds, end - time.time()), 0.0)), start, History())
    with closing(method.run(replace(run.context, number=number))) as proposals:
        for proposal in proposals:
            run.take(proposal, method, number)
            if run.is_finished:
                break
    best, ray, symbols = run.claims.incumbent, run.claims.ray, workspace.form.origin()
    point = [best.point[symbol] for symbol in symbols] if best else None
    return point, [ray.get(symbol) for symbol in symbols] if ray else None, run.history.steps


class Dispatcher:
    """Each of our own workers is a pool of one, because a death breaks the whole pool that it happens in.

    If the user's pool breaks, the starts that it held are run again on our own workers, where the one at fault
    can only lose itself.
    """

    def __init__(self, run: Run, method: Method, seconds: float) -> None:
        """Each start gets at most `seconds`."""
        self._run, self._seconds, self._executor = run, seconds, run.options.executor
        options = replace(run.options, executor=None, workers=1)
        self._payload = pickle.dumps((run.workspace, options, method, run.context.start))
        self._idle: list[Any] = []
        self._running: dict[Future[Report], tuple[int, Any]] = {}
        self._again: list[int] = []

    @property
    def _width(self) -> int:
        workers = self._run.options.workers
        return workers if self._executor is None or workers > 1 else _AT_ONCE

    def proposals(self, numbers: Iterator[int]) -> Iterator[tuple[int | None, Proposal]]:
        reports: dict[int, Report] = {}
        try:
            while self._fill(numbers):
                for future in wait(self._running, timeout=POLL_SECONDS, return_when=FIRST_COMPLETED).done:
                    reports.update(self._collect(future))
                # In the order of their numbers, so that the answer does not depend on which finishes first.
                first_open = min([number for number, _ in self._running.values()] + self._again, default=math.inf)
                for number in sorted(reports):
                    if number < first_open or self._run.clock.limited:
                        yield from ((number, proposal) for proposal in self._unpack(reports.pop(number)))
                yield None, Pause()
        finally:
            for future, (_, pool) in self._running.items():
                if pool is None:
                    future.cancel()
            for pool in [*self._idle, *(pool for _, pool in self._running.values() if pool)]:
                pool.shutdown(wait=False, kill_workers=True)

    def _fill(self, numbers: Iterator[int]) -> bool:
        """Hands out starts while there is room. False if none is running."""
        while len(self._running) < self._width:
            number = self._again.pop() if self._again else next(numbers, None)
            if number is None:
                break
            self._submit(number)
        return bool(self._running)

    def _submit(self, number: int) -> None:
        # The worker stops early enough for its point to travel back and be verified here.
        remaining = self._run.clock.searching.remaining
        arguments = self._payload, number, self._seconds, time.time() + remaining - min(0.1 * remaining, 1.0)
        if self._executor is not None:
            try:
                self._running[self._executor.submit(_remote, *arguments)] = number, None
                return
            except BrokenExecutor:
                self._executor = None
            except RuntimeError as error:
                raise OptionError(f"The executor takes no work ({error}). Pass one that is running.") from error
        pool = self._idle.pop() if self._idle else own_pool(1)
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
        self._run.log(Iteration(self._run.clock.elapsed, "worker", number, note=f"lost: {type(error).__name__}"))
        self._run.lost_starts += 1
        return {}

    def _unpack(self, report: Report) -> Iterator[Proposal]:
        """A worker's point is verified again here, like any other."""
        run, (values, steps, history) = self._run, report
        symbols = run.workspace.form.origin()
        if values is not None:
            point = dict(zip(symbols, values, strict=True))
            yield Candidate(point, exact=True, logged=False)
            if steps is not None:
                yield Ray(point, {s: step for s, step in zip(symbols, steps, strict=True) if step is not None})
        for step in history:
            run.log(replace(step, seconds=run.clock.elapsed))
