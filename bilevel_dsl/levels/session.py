"""What a solve over several bilevel problems keeps: its clock, its history, its best point and its bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from bilevel_dsl.ir.expression import Point
from bilevel_dsl.methods.options import Options
from bilevel_dsl.solving.clock import Clock
from bilevel_dsl.solving.history import History, Iteration, watcher
from bilevel_dsl.solving.result import Result
from bilevel_dsl.solving.solve import Answer, solve
from bilevel_dsl.verification import tolerances
from bilevel_dsl.verification.claims import Incumbent, Status, magnitude
from bilevel_dsl.workspace import Workspace

# An inner problem's progress is shown no more often than this.
_SHOWN_SECONDS = 1.0


@dataclass
class Session:
    """Points and values are those of the workspace's scaled form."""

    workspace: Workspace
    options: Options
    clock: Clock
    history: History
    best: Incumbent | None = None
    bound: float = -math.inf
    termination: str = ""

    @property
    def value(self) -> float:
        return self.best.value if self.best and self.best.verification.proved else math.inf

    @property
    def magnitude(self) -> float:
        return magnitude(self.workspace.scaled, self.value)

    @property
    def gap(self) -> float:
        return max(self.value - self.bound, 0.0) / self.magnitude if self.value < math.inf else math.inf

    @property
    def is_finished(self) -> bool:
        return self.clock.searching.passed or self.bound == math.inf or self.gap <= self.options.gap_tolerance

    def solve(
        self, workspace: Workspace, start: Point, share: float = 1.0, enough: Callable[[float], bool] | None = None
    ) -> Answer:
        """One bilevel problem, within a share of the time that is left. If it is slow, its progress is shown."""
        # Its own gap is relative to its own value, and several such gaps may add up.
        options = replace(self.options, gap_tolerance=self.options.gap_tolerance / 4)
        outer, shown_at = watcher.get(), self.clock.elapsed

        def show(step: Iteration) -> None:
            nonlocal shown_at
            if outer and self.clock.elapsed > shown_at + _SHOWN_SECONDS:
                shown_at, last = self.clock.elapsed, (self.history.steps or [Iteration(0.0, "")])[-1]
                gap = ""
                if step.best and step.bound is not None:
                    gap = f", gap {abs(step.bound / step.best - 1):.1%}"
                outer(replace(last, seconds=shown_at, method="inner", algorithm="inner", note=step.algorithm + gap))

        token = watcher.set(show)
        try:
            return solve(workspace, options, self.clock.part(share), workspace.scaled.original.origin() | start, enough)
        finally:
            watcher.reset(token)

    def keep(self, point: Incumbent | None) -> None:
        """Keeps the better point. One that is unproved, and that the bound shows to be too good, is dropped."""
        if self.best and self.best.is_refuted_by(self.bound):
            self.best = None
        if point and point.beats(self.best) and not point.is_refuted_by(self.bound):
            self.best = point

    def record(self, method: str, point: Incumbent | None = None, bound: float = -math.inf, note: str = "") -> None:
        """Keeps a verified point if it is better, and a bound unless a verified point contradicts it."""
        self.bound = max(self.bound, bound)
        self.keep(point)
        if self.bound > self.value + tolerances.CONTRADICTION * max(self.magnitude, 1.0):
            self.bound, self.termination = -math.inf, "a bound contradicted a verified point, and was discarded"
        shown = self.workspace.scaled.value
        best = shown(self.best.value) if self.best else None
        proved = shown(min(self.bound, self.value)) if math.isfinite(self.bound) else None
        self.history.add(Iteration(self.clock.elapsed, method, note=note), best, proved)

    def answer(self, has_multipliers: bool, doubt: str) -> Answer:
        """`doubt` says what is unproved of a point that is `unverified`."""
        scaled, best, clock = self.workspace.scaled, None if self.bound == math.inf else self.best, self.clock
        status = Status.INFEASIBLE if self.bound == math.inf else Status.UNKNOWN
        if best:
            status = Status.FEASIBLE if best.verification.proved else Status.UNVERIFIED
            status = Status.OPTIMAL if self.gap <= self.options.gap_tolerance else status
        termination = self.termination or ("the gap stays open" if best else "no feasible point was found")
        if status == Status.OPTIMAL:
            termination = "proved optimal"
        elif status != Status.INFEASIBLE and clock.searching.passed:
            termination = clock.reason
        if status == Status.UNVERIFIED:
            termination += f"; {doubt}"
        result = Result(
            status=status,
            value=scaled.value(best.value) if best else None,
            bound=scaled.value(min(self.bound, best.value if best else math.inf)),
            gap=self.gap,
            verification=best.verification if best else None,
            history=tuple(self.history.steps),
            termination=termination,
            seconds=clock.elapsed,
            ray=None,
            _solved=(self.workspace.emptied(), best.point if best else None),
            _is_optimistic=False,
        )
        return Answer(result, scaled.restore(best.point) if best else None, has_multipliers)
