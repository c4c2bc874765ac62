"""The one pool for starts and batches: the user's executor, or else our own processes.

What all tasks share is sent to each worker once, and kept there. If the user's executor breaks, the tasks that it held
are run again in our own processes, where the one at fault can only lose itself.
"""

import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from typing import Any, Generic, NamedTuple, TypeVar

from bilevel_dsl.errors import OptionError
from bilevel_dsl.ir.registry import branching_with, solver_options, tuned_by
from bilevel_dsl.ir.runtime import threads
from bilevel_dsl.ir.runtime.deadline import Deadline, epoch, waiting
from bilevel_dsl.ir.runtime.work import metered_apart
from bilevel_dsl.methods.options import Options
from bilevel_dsl.methods.processes import Processes

Shared = TypeVar("Shared")
Piece = TypeVar("Piece")
Answer = TypeVar("Answer")

# In each thread of a worker: its name, and the key and value of what the last tasks shared.
_kept = threading.local()


class NoWorkersError(OptionError):
    """There is nowhere to send a task."""


class Task(NamedTuple, Generic[Piece]):
    number: int
    piece: Piece
    end: float
    """In seconds since 1970, since the task may wait in a queue or go to another machine."""
    units: float
    """The work that it may do."""


def _remote(key: str, payload: bytes | None, task: Task[Any]) -> tuple[str, list[Any]]:
    """The worker's name and the answer, or none if it lacks what is shared."""
    name = vars(_kept).setdefault("name", uuid.uuid4().hex)
    if getattr(_kept, "key", None) != key:
        if payload is None:
            return name, []
        _kept.key, _kept.common = key, pickle.loads(payload)
    work, shared, mip_solver, settings = _kept.common
    with branching_with(mip_solver), tuned_by(settings), threads.one_core(), metered_apart():
        return name, [work(shared, task.piece, Deadline(epoch() + task.end, last_work=task.units))]


class Pool(Generic[Shared, Piece, Answer]):
    """`work` is a function of a module. Nothing is pickled or started before the first task."""

    def __init__(self, options: Options, work: Callable[[Shared, Piece, Deadline], Answer], shared: Shared) -> None:
        self._executor, self._processes = options.executor, Processes(options.workers)
        self._key, self._payload = uuid.uuid4().hex, b""
        self._common = work, shared, options.mip_solver, solver_options.get()
        self.running: dict[Future[Any], Task[Piece]] = {}
        self.workers: set[str] = set()
        """The names of those that have answered."""

    def submit(self, number: int, piece: Piece, deadline: Deadline) -> None:
        self._send(Task(number, piece, deadline.moment - epoch(), deadline.work_left), has_payload=not self.workers)

    def finished(self) -> Iterator[tuple[Task[Piece], Answer | BaseException]]:
        """Waits a moment, and gives each task that has ended with its answer, or with the reason that it has none."""
        with waiting():
            wait(self.running, threads.WAKE_SECONDS, FIRST_COMPLETED)
        # `wait` overlooks a future that an executor has cancelled as it shut down.
        for future in [future for future in self.running if future.done()]:
            task = self.running.pop(future)
            error = CancelledError() if future.cancelled() else future.exception()
            if isinstance(error, BrokenExecutor):
                self._executor = None
            elif error is not None:
                yield task, error
                continue
            else:
                name, answers = future.result()
                self.workers.add(name)
                if answers:
                    yield task, answers[0]
                    continue
            self._send(task, has_payload=True)

    def close(self) -> None:
        """A task that has begun on the user's executor cannot be stopped, and ends by its own deadline."""
        self._processes.stop()
        for future in self.running:
            future.cancel()

    def _send(self, task: Task[Piece], has_payload: bool) -> None:
        self._payload = self._payload or pickle.dumps(self._common)
        executor = self._processes if self._executor is None else self._executor
        try:
            future = executor.submit(_remote, self._key, self._payload if has_payload else None, task)
        except Exception as error:  # Each kind of executor has its own error for being closed.
            refusal = NoWorkersError(f"The executor takes no work ({error}). Pass one that is running.")
            future = Future()
            future.set_exception(error if isinstance(error, BrokenExecutor) else refusal)
        self.running[future] = task
