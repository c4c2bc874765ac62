"""Does a proof's independent pieces of work: here, in our own workers, or on the user's executor.

What all pieces share is sent to each worker once, and kept there. A piece whose worker fails is done here instead.
"""

import math
import pickle
import signal
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import Any, Generic, TypeVar

import loky

from bilevel_dsl.errors import BilevelError
from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.ir.registry import branching_with
from bilevel_dsl.methods.contract import Context, Pause
from bilevel_dsl.methods.streaming import in_turns
from bilevel_dsl.verification.points import PROOF_SECONDS

Shared = TypeVar("Shared")
Piece = TypeVar("Piece")
Answer = TypeVar("Answer")

POLL_SECONDS = 0.05
# Work goes elsewhere only once it has taken this long here, since most is over before a worker has started.
_SECONDS_HERE = 0.5
# Each worker that has answered is kept this many pieces ahead, and so many more pieces look for further workers.
_AHEAD, _SCOUTS = 2, 4
# A piece ends this share of the time early, so that its answer can travel back.
_TRAVEL = 0.05
_SINGLE_THREADED = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

# In each thread of a worker: its name, and the key and value of what the last pieces shared.
_kept = threading.local()


def own_pool(workers: int) -> Any:
    """Processes that leave Ctrl-C to us."""
    return loky.ProcessPoolExecutor(workers, initializer=_ignore_interrupts, env=_SINGLE_THREADED)


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _remote(work: Callable[..., Any], key: str, payload: bytes | None, piece: Any, end: float) -> tuple[str, list[Any]]:
    """The worker's name and the answer, or none if it lacks what is shared. `end` is on the wall clock."""
    name = vars(_kept).setdefault("name", uuid.uuid4().hex)
    if getattr(_kept, "key", None) != key:
        if payload is None:
            return name, []
        _kept.key, (_kept.shared, _kept.mip_solver) = key, pickle.loads(payload)
    with branching_with(_kept.mip_solver):
        return name, [work(_kept.shared, piece, Deadline(time.monotonic() + end - time.time()))]


class Batches(Generic[Shared, Piece, Answer]):
    """`work` is a function of a module. With `at_once`, even the first piece goes elsewhere if it can."""

    def __init__(
        self, context: Context, work: Callable[[Shared, Piece, Deadline], Answer], shared: Shared, at_once: bool = False
    ) -> None:
        self._context, self._work, self._shared = context, work, shared
        self._executor: Any = context.options.executor
        self._leaves_at = time.monotonic() + (0.0 if at_once else _SECONDS_HERE)
        self._is_spread = context.options.is_parallel
        self._key, self._payload = uuid.uuid4().hex, b""
        self._running: dict[Future[Any], tuple[int, Piece]] = {}
        self._failed: deque[tuple[int, Piece]] = deque()
        self._workers: set[str] = set()

    def results(self, pieces: Iterable[Piece]) -> Generator[tuple[int, Answer] | Pause, None, None]:
        """Each piece's number and answer, in any order, between pauses. A piece is drawn only when it can begin."""
        context, waiting = self._context, enumerate(pieces)
        try:
            while not context.deadline.passed:
                is_here = not self._is_spread or time.monotonic() < self._leaves_at
                while not is_here and self._has_room and (numbered := next(waiting, None)):
                    self._submit(numbered, has_payload=not self._workers)
                own = self._failed.popleft() if self._failed else next(waiting, None) if is_here else None
                if own:
                    yield own[0], (yield from self._here(own[1]))
                elif self._running:
                    for future in wait(self._running, POLL_SECONDS, FIRST_COMPLETED).done:
                        yield from self._collect(future)
                else:
                    return
                if context.turn_is_over():
                    yield Pause()
        finally:
            for future in self._running:
                future.cancel()
            if self._executor is not context.options.executor:
                self._executor.shutdown(wait=False, kill_workers=True)

    @property
    def _has_room(self) -> bool:
        return self._is_spread and len(self._running) < _AHEAD * len(self._workers) + _SCOUTS

    def _here(self, piece: Piece) -> Generator[Any, None, Answer]:
        return in_turns(self._context, partial(self._work, self._shared, piece))

    def _submit(self, numbered: tuple[int, Piece], has_payload: bool) -> None:
        options, seconds = self._context.options, self._context.deadline.remaining
        seconds = PROOF_SECONDS if seconds == math.inf and options.method == "auto" else seconds
        self._payload = self._payload or pickle.dumps((self._shared, options.mip_solver))
        self._executor = self._executor or own_pool(options.workers)
        arguments = self._work, self._key, self._payload if has_payload else None, numbered[1]
        try:
            self._running[self._executor.submit(_remote, *arguments, time.time() + (1 - _TRAVEL) * seconds)] = numbered
        except RuntimeError:  # The executor is broken, or was shut down.
            self._is_spread = False
            self._failed.append(numbered)

    def _collect(self, future: Future[Any]) -> Iterable[tuple[int, Answer]]:
        numbered = self._running.pop(future)
        if future.cancelled() or future.exception() is not None:
            if not future.cancelled() and isinstance(error := future.exception(), BilevelError):
                raise error
            self._failed.append(numbered)
            return []
        name, answers = future.result()
        self._workers.add(name)
        if not answers:
            self._submit(numbered, has_payload=True)
        return [(numbered[0], answer) for answer in answers]
