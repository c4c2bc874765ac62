"""Searches the parts of a separable model side by side: in threads, which SCIP allows, or on an executor."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor, wait
from contextlib import ExitStack

from bilevel_dsl.ir.backend import Solution
from bilevel_dsl.ir.expression import Symbol
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.methods.contract import Bound, Candidate, Context, Pause, Proposals
from bilevel_dsl.methods.proofs.complementarity.system import System
from bilevel_dsl.methods.proofs.tree import TOLERANCE
from bilevel_dsl.verification.points import PROOF_SECONDS

_POLL_SECONDS = 0.05
# A part ends this share of the time early, so that its answer can travel back.
_TRAVEL = 0.1


def _search(system: System, cutoff: float, end: float, interrupted: Callable[[], bool] = bool) -> Solution:
    """`end` is on the wall clock, which machines share."""
    deadline = time.monotonic() + end - time.time()
    return Solver(system.program(), "scip").solve(
        tolerance=TOLERANCE, cutoff=cutoff, deadline=deadline, interrupted=interrupted
    )


class Remote:
    def __init__(self, context: Context, cleanup: ExitStack, parts: list[tuple[System, float]]) -> None:
        """Each part comes with its cutoff. `cleanup` stops what still runs."""
        options, self._cutoffs, self._closed = context.options, [cutoff for _, cutoff in parts], False
        self.is_used = len(parts) > 1 and (options.workers > 1 or options.executor is not None)
        if not self.is_used:
            return
        seconds = context.deadline.remaining
        seconds = PROOF_SECONDS if seconds == math.inf and options.method == "auto" else seconds
        executor: Executor = options.executor or cleanup.enter_context(ThreadPoolExecutor(options.workers))
        stop = [] if options.executor else [lambda: self._closed]
        self._futures = [
            executor.submit(_search, *part, time.time() + (1 - _TRAVEL) * seconds, *stop) for part in parts
        ]
        cleanup.callback(self._close)

    def search(self, number: int) -> Proposals[None]:
        """A part whose worker fails keeps the bound of its relaxation."""
        future = self._futures[number]
        while wait([future], _POLL_SECONDS).not_done:
            yield Pause()
        if not future.cancelled() and future.exception() is None:
            answer = future.result()
            if answer.point is not None:
                yield Candidate({Symbol.vector("w", len(answer.point)): answer.point})
            yield Bound(min(answer.bound, self._cutoffs[number]), None)

    def _close(self) -> None:
        self._closed = True
        for future in self._futures:
            future.cancel()
