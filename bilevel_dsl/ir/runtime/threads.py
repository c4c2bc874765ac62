"""Threads for native solvers. They are used again, since those libraries keep state for each one they have seen.

Unlike those of a `ThreadPoolExecutor`, they are daemons, so one that is paused cannot keep the process from exiting.
"""

from __future__ import annotations

import atexit
import contextvars
import math
import os
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from bilevel_dsl.ir.runtime.deadline import now

T = TypeVar("T")

WAKE_SECONDS = 0.05
"""Python runs a signal's handler in the main thread only, so that must not sleep for longer than this."""

# A solver that is still running when the interpreter goes can abort it, so it gets this long to reach its next poll.
_EXIT_SECONDS = 5.0

exiting = threading.Event()
"""Set when the process ends. Whatever runs in these threads should then stop."""

has_one_core: contextvars.ContextVar[bool] = contextvars.ContextVar("has_one_core", default=False)
"""True in a worker, where a solver should start no threads of its own, since other workers have the other cores."""

_running: set[Future[Any]] = set()
_inboxes: dict[queue.SimpleQueue[Any], threading.Thread] = {}


@contextmanager
def one_core() -> Iterator[None]:
    token = has_one_core.set(True)
    try:
        yield
    finally:
        has_one_core.reset(token)


class Threads:
    """Starts no more than `most` threads in the life of a process, those of its forked parents included."""

    def __init__(self, most: float = math.inf) -> None:
        self._left = most
        self._forget()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget)

    def _forget(self) -> None:
        """A forked child has none of its parent's threads."""
        self._lock = threading.Lock()
        self._idle: list[queue.SimpleQueue[Any]] = []
        _running.clear()
        _inboxes.clear()

    def submit(self, work: Callable[[], T]) -> Future[T] | None:
        """None if all threads are busy and no more may be started."""
        with self._lock:
            if self._idle:
                inbox = self._idle.pop()
            elif self._left > 0:
                self._left -= 1
                inbox = queue.SimpleQueue()
                thread = _inboxes[inbox] = threading.Thread(
                    target=self._serve, args=(inbox,), name="bilevel", daemon=True
                )
                thread.start()
            else:
                return None
        future: Future[T] = Future()
        _running.add(future)
        inbox.put((future, contextvars.copy_context(), work))
        return future

    def _serve(self, inbox: queue.SimpleQueue[Any]) -> None:
        for task in iter(inbox.get, None):
            self._do(inbox, *task)
            del task  # An idle thread keeps no model alive.

    def _do(self, inbox: Any, future: Future[T], context: contextvars.Context, work: Callable[[], T]) -> None:
        """The thread is idle before its caller wakes, so that one call after another takes one thread."""
        try:
            answer = context.run(work)
        except BaseException as error:
            self._idle.append(inbox)
            future.set_exception(error)
        else:
            self._idle.append(inbox)
            future.set_result(answer)
        _running.discard(future)


_ANY = Threads()


def started(work: Callable[[], T], pool: Threads = _ANY) -> Future[T]:
    """Runs the work in a thread of the common pool, or of another without a limit."""
    future = pool.submit(work)
    assert future is not None
    return future


def finishes(future: Future[Any], seconds: float = math.inf) -> bool:
    """Waits for at most so long, and lets signals through meanwhile."""
    end = now() + seconds
    while not future.done() and now() < end:
        with suppress(TimeoutError):
            future.exception(WAKE_SECONDS)
    return future.done()


@atexit.register
def _stop() -> None:
    exiting.set()
    end = now() + _EXIT_SECONDS
    for future in list(_running):
        finishes(future, end - now())
    # A thread that has called SciPy's splu must end by itself. If the interpreter clears it, the exit code is 120.
    for inbox, thread in list(_inboxes.items()):
        inbox.put(None)
        thread.join(max(end - now(), 0.0))
