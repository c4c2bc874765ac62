"""The time that a solve has, and Ctrl-C."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Budget:
    """Searching stops a little before the limit, so that the last point can still be verified."""

    def __init__(self, seconds: float | None) -> None:
        self.began = time.monotonic()
        self.limited = seconds is not None and math.isfinite(seconds)
        seconds = math.inf if seconds is None else float(seconds)
        self.end = self.began + seconds
        self.deadline = self.end - min(0.04 * seconds, 1.0)
        self.interrupted = False

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.began

    @property
    def remaining(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)

    @property
    def spent(self) -> bool:
        return self.interrupted or self.remaining <= 0

    @property
    def over(self) -> bool:
        """Whether there is no time even for verifying."""
        return self.interrupted or time.monotonic() >= self.end

    def searching(self, seconds: float = math.inf) -> dict[str, Any]:
        """The limits of a request that looks for points."""
        return {"deadline": min(self.deadline, time.monotonic() + seconds), "interrupted": self._is_interrupted}

    def verifying(self, seconds: float = math.inf) -> dict[str, Any]:
        """The limits of a request that checks a point."""
        return {"deadline": min(self.end, time.monotonic() + seconds), "interrupted": self._is_interrupted}

    def _is_interrupted(self) -> bool:
        return self.interrupted

    @contextmanager
    def at_most(self, seconds: float) -> Iterator[None]:
        """Shortens the search for the length of a block."""
        deadline = self.deadline
        self.deadline = min(deadline, time.monotonic() + seconds)
        try:
            yield
        finally:
            self.deadline = deadline

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """The first Ctrl-C sets a flag that the solvers poll, since raising inside them is not safe."""

        def handle(*_: Any) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        ours = threading.current_thread() is threading.main_thread()
        ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if ours:
            signal.signal(signal.SIGINT, handle)
        try:
            yield
        except KeyboardInterrupt:
            self.interrupted = True
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
