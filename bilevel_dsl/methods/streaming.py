"""Lets a method yield from inside a solver's callbacks.

The solver runs in a second thread, and the two take turns: while one runs, the other waits. So a long solve can hand
over a point when it finds it, and wait where it is while other methods have their turn.
"""

import os
import queue
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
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


def streamed(
    context: Context, work: Callable[[Emit, Deadline], T], abandon: Callable[[], None] | None = None
) -> Proposals[T]:
    """Calls `work`, yields what it emits, and returns its result. Polling the deadline pauses at the end of a turn.

    One factorisation can outlast the time limit. With `abandon`, such work is left to stop on its own at its next
    poll, and `abandon` is told, so that nothing else uses its solver.
    """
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

    def receive() -> Proposal | None:
        while not (abandon and context.followers.deadline.passed):
            with suppress(queue.Empty):
                return outgoing.get(timeout=_WAKE_SECONDS)
        return Pause()

    future = _threads(os.getpid()).submit(work, emit, Deadline(context.deadline.moment, interrupted))
    future.add_done_callback(lambda _: outgoing.put(None))
    try:
        while (proposal := receive()) is not None:
            yield proposal
            resumed.put(None)
        return future.result()
    finally:
        closed = True
        resumed.put(None)
        if wait([future], _WAKE_SECONDS if abandon else None).not_done and abandon:
            abandon()
