"""The record of a solve, and its table under `verbose=True`."""

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Iteration:
    """One step of a method. Values are in the user's units and sense; what a method does not have is None.

    `value`, `follower_gap` and `infeasibility` are of the method's own iterate, before any repair. `best` is the
    best verified value so far, and `bound` the proved limit on it.
    """

    seconds: float
    method: str
    start: int | None = None
    t: float | None = None
    value: float | None = None
    follower_gap: float | None = None
    infeasibility: float | None = None
    best: float | None = None
    bound: float | None = None
    note: str = ""


watcher: ContextVar[Callable[[Iteration], None] | None] = ContextVar("watcher", default=None)
"""Told of each step; the command draws its progress bar from them."""

_COLUMNS = {"start": "5d", "t": "8.0e", "value": "14.7g", "follower_gap": "12.1e", "best": "14.7g", "bound": "14.7g"}


class History:
    def __init__(self, verbose: bool) -> None:
        self._verbose = verbose
        self.steps: list[Iteration] = []

    @property
    def seconds(self) -> float:
        """The time of the last step."""
        return self.steps[-1].seconds if self.steps else 0.0

    def add(self, step: Iteration, best: float | None, bound: float | None) -> None:
        step = replace(step, best=best, bound=bound)
        if self._verbose:
            print(*[_heading()] * (not self.steps), _line(step), sep="\n", flush=True)
        if watch := watcher.get():
            watch(step)
        self.steps.append(step)


def _width(form: str) -> int:
    return int(float(form[:-1]))


def _heading() -> str:
    return " ".join(
        [
            f"{'seconds':>8} {'method':<10}",
            *(name.replace("_", " ").rjust(_width(form)) for name, form in _COLUMNS.items()),
        ]
    )


def _line(step: Iteration) -> str:
    cells = [
        "".rjust(_width(form)) if (value := getattr(step, name)) is None or math.isnan(value) else format(value, form)
        for name, form in _COLUMNS.items()
    ]
    return " ".join([f"{step.seconds:8.2f} {step.method:<10}", *cells, "", step.note]).rstrip()
