"""Lets a method yield from inside a solver's callbacks.

The solver runs in a second thread, and the two take turns: while one runs, the other waits. So a long solve can hand
over a point when it finds it, and wait where it is while other methods have their turn.
"""

import os
import queue
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import TypeVar

from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.methods.contract import Context, Pause, Proposal, Proposals

T = TypeVar("T")
Emit = Callable[[Proposal], None]
# Python runs a signal's handler in the main thread only, so that must not sleep for longer than this.
_WAKE_SECONDS = 0.05


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Threads are used again, since native libraries keep state for each one that they have seen."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="bilevel")


def streamed(context: Context, work: Callable[[Emit, Deadline], T]) -> Proposals[T]:
    """Calls `work`, yields what it emits, and returns its result. Polling the deadline pauses at the end of a turn."""
    outgoing: queue.SimpleQueue[Proposal | None] = queue.SimpleQueue()
    resumed: queue.SimpleQueue[None] = queue.SimpleQueue()
    closed = False

    def emit(proposal: Proposal) -> None:
        if not closed:
            outgoing.put(proposal)
            resumed.get()

    def interrupted() -> bool:
        if context.turn_is_over():
            emit(Pause())
        return closed or context.deadline.interrupted()

    future = _threads(os.getpid()).submit(work, emit, Deadline(context.deadline.moment, interrupted))
    future.add_done_callback(lambda _: outgoing.put(None))
    try:
        while (proposal := _next(outgoing)) is not None:
            yield proposal
            resumed.put(None)
        return future.result()
    finally:
        closed = True
        resumed.put(None)
        future.exception()  # Waits, so that no solver outlives its solve.


def _next(outgoing: "queue.SimpleQueue[Proposal | None]") -> Proposal | None:
    while True:
        with suppress(queue.Empty):
            return outgoing.get(timeout=_WAKE_SECONDS)
