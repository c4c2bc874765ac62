"""The state of an algorithm that solves a sequence of bilevel problems: its clock, history, incumbent and bound.

The pessimistic method and column-and-constraint generation record their points and bounds here. The status comes from
`verification/gate.py`, as it does for a single bilevel problem.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from bilevel_dsl.ir.expression import Point
from bilevel_dsl.methods.options import Options
from bilevel_dsl.solving.clock import Clock
from bilevel_dsl.solving.history import History, Iteration, watcher
from bilevel_dsl.solving.result import Result, verdict
from bilevel_dsl.solving.solve import Answer, solve
from bilevel_dsl.verification import tolerances
from bilevel_dsl.verification.claims import Incumbent, evidence, magnitude
from bilevel_dsl.verification.gate import Evidence, Status
from bilevel_dsl.workspace import Workspace

# An inner problem's progress is shown no more often than this.
_SHOWN_SECONDS = 1.0


@dataclass
class OuterSolve:
    """Points and values are those of the workspace's scaled form."""

    workspace: Workspace
    options: Options
    clock: Clock
    history: History
    incumbent: Incumbent | None = None
    bound: float = -math.inf
    termination: str = ""
    reformulation: str | None = None
    backend: str | None = None

    @property
    def value(self) -> float:
        return self.incumbent.value if self.incumbent and self.incumbent.verification.proved else math.inf

    @property
    def magnitude(self) -> float:
        return magnitude(self.workspace.scaled, self.value)

    @property
    def evidence(self) -> Evidence:
        return evidence(self.workspace.scaled, self.incumbent, self.bound)

    @property
    def is_finished(self) -> bool:
        is_decided = self.evidence.status(self.options.gap_tolerance) in (Status.OPTIMAL, Status.INFEASIBLE)
        return self.clock.searching.passed or is_decided

    def solve(
        self, workspace: Workspace, start: Point, share: float = 1.0, enough: Callable[[float], bool] | None = None
    ) -> Answer:
        """One bilevel problem, within a share of the time that is left. If it is slow, its progress is shown."""
        # Its gap is relative to the inner value, and several such gaps may add up.
        options = replace(self.options, gap_tolerance=self.options.gap_tolerance / 4)
        outer_watcher, shown_at = watcher.get(), self.clock.elapsed

        def show(step: Iteration) -> None:
            nonlocal shown_at
            if outer_watcher and self.clock.elapsed > shown_at + _SHOWN_SECONDS:
                shown_at, last = self.clock.elapsed, (self.history.steps or [Iteration(0.0, "")])[-1]
                gap = ""
                if step.best and step.bound is not None:
                    gap = f", gap {abs(step.bound / step.best - 1):.1%}"
                outer_watcher(
                    replace(last, seconds=shown_at, method="inner", algorithm="inner", note=step.algorithm + gap)
                )

        token = watcher.set(show)
        try:
            found = solve(
                workspace, options, self.clock.part(share), workspace.scaled.original.origin() | start, enough
            )
        finally:
            watcher.reset(token)
        self.reformulation = found.result.reformulation or self.reformulation
        self.backend = found.result.backend or self.backend
        return found

    def keep(self, point: Incumbent | None) -> None:
        """Keeps the better point. One that is unproved, and that the bound shows to be too good, is dropped."""
        if self.incumbent and self.incumbent.is_refuted_by(self.bound):
            self.incumbent = None
        if point and point.beats(self.incumbent) and not point.is_refuted_by(self.bound):
            self.incumbent = point

    def record(self, method: str, point: Incumbent | None = None, bound: float = -math.inf, note: str = "") -> None:
        """Keeps a verified point if it is better, and a bound unless a verified point contradicts it."""
        self.bound = max(self.bound, bound)
        self.keep(point)
        if self.bound > self.value + tolerances.CONTRADICTION * max(self.magnitude, 1.0):
            self.bound, self.termination = -math.inf, "a bound contradicted a verified point, and was discarded"
        shown = self.workspace.scaled.value
        best = shown(self.incumbent.value) if self.incumbent else None
        proved = shown(min(self.bound, self.value)) if math.isfinite(self.bound) else None
        self.history.add(Iteration(self.clock.elapsed, method, note=note), best, proved)

    def answer(self, has_multipliers: bool, doubt: str, ray: Point | None = None) -> Answer:
        """`doubt` says what is unproved of a point that is `unverified`. `ray` is in the user's units."""
        scaled, clock, shown = self.workspace.scaled, self.clock, replace(self.evidence, has_ray=bool(ray))
        status, best = shown.status(self.options.gap_tolerance), self.incumbent if shown.has_point else None
        ray = ray if status == Status.UNBOUNDED else None
        termination = self.termination or ("the gap stays open" if best else "no feasible point was found")
        if status != Status.INFEASIBLE and clock.searching.passed:
            termination = clock.reason
        if status == Status.UNVERIFIED:
            termination += f"; {doubt}"
        result = Result(
            **verdict(shown, scaled, self.options.gap_tolerance, termination),
            verification=best.verification if best else None,
            history=tuple(self.history.steps),
            seconds=clock.elapsed,
            work=clock.work,
            reformulation=self.reformulation,
            backend=self.backend,
            ray=scaled.original.named(ray) if ray else None,
            _solved=(self.workspace.emptied(), best.point if best else None),
            _is_optimistic=False,
        )
        return Answer(result, shown, scaled.restore(best.point) if best else None, has_multipliers, ray)
