"""When a piece of work has to stop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Deadline:
    """`moment` is on the clock of `time.monotonic`. `interrupted` is polled, and stops the work sooner."""

    moment: float = math.inf
    interrupted: Callable[[], bool] = bool

    @property
    def remaining(self) -> float:
        return max(self.moment - time.monotonic(), 0.0)

    @property
    def passed(self) -> bool:
        return self.interrupted() or time.monotonic() >= self.moment

    def within(self, seconds: float) -> Deadline:
        """This deadline, or so many seconds from now if that is sooner."""
        return replace(self, moment=min(self.moment, time.monotonic() + seconds))

    @property
    def settings(self) -> dict[str, Any]:
        """As fields of a `Request`."""
        return {"deadline": self.moment, "interrupted": self.interrupted}
