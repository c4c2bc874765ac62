"""The state of one solve. A point becomes its incumbent only by passing verification."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bilevel_dsl.ir.expression import Point
from bilevel_dsl.methods import history
from bilevel_dsl.methods.budget import Budget
from bilevel_dsl.methods.faces import Faces
from bilevel_dsl.methods.history import Iteration
from bilevel_dsl.methods.options import Options
from bilevel_dsl.methods.polish import RunsAway
from bilevel_dsl.methods.responses import Responder
from bilevel_dsl.methods.ties import best_response
from bilevel_dsl.methods.verification import Referee, Verification
from bilevel_dsl.methods.workspace import Workspace

# Beyond this, rounding swamps the tolerances, and a point is more likely a sign of divergence than an answer.
_LARGEST = 1e13
_PATIENCE = 2.0
_FACES = 6


@dataclass(frozen=True)
class Incumbent:
    point: Point
    value: float
    verification: Verification
    error: float
    """How far it leans on the tolerances."""

    @property
    def proved(self) -> bool:
        return self.verification.proved

    @property
    def merit(self) -> float:
        """The value, less what the error may have gained, so that an exact point wins a near tie."""
        return self.value + min(100 * self.error, 3e-5) * (1 + abs(self.value)) * (self.error > 1e-11)


class Run:
    """Values and the bound are those of the scaled form, which minimises."""

    def __init__(self, workspace: Workspace, options: Options, budget: Budget) -> None:
        self.workspace, self.form, self.options, self.budget = workspace, workspace.form, options, budget
        self.referee = Referee(workspace, budget)
        self.responder = Responder(self.referee)
        self.incumbent: Incumbent | None = None
        self.bound = -math.inf
        self.infeasible = False
        self.ray: Point | None = None
        self.termination = ""
        self.lost = 0  # Starts whose worker failed.
        self.history: list[Iteration] = []
        self.patience: float | None = None
        """The time for each global solve of a follower. By default it is short, and none once one has run out."""

    @property
    def value(self) -> float:
        """The incumbent's value if it is proved feasible, so that it can be used as a cutoff."""
        return self.incumbent.value if self.incumbent and self.incumbent.proved else math.inf

    @property
    def gap(self) -> float:
        return self.gap_to(self.bound)

    def gap_to(self, bound: float) -> float:
        return max(self.value - bound, 0.0) / self.unit if math.isfinite(self.value) else math.inf

    @property
    def unit(self) -> float:
        """What the gap is relative to: the value, without its constant term if smaller so, but at least about one."""
        constant, scales = self.form.leader.objective.constant[0], self.workspace.scaled.scales[0]
        size = min(abs(self.value), abs(self.value - constant)) if math.isfinite(self.value) else 0.0
        return float(max(size, min(1.0, scales.unit) / scales.objective))

    @property
    def finished(self) -> bool:
        return self.budget.spent or self.infeasible or self.ray is not None or self.gap <= self.options.gap_tolerance

    def objective(self, point: Point) -> float:
        return float(np.nan_to_num(self.form.leader.tape(point)[0], nan=math.inf, posinf=math.inf, neginf=math.inf))

    def offer(self, point: Point) -> bool:
        """Verifies an admissible point as it stands, unless it cannot beat the incumbent."""
        value, best = self.objective(point), self.incumbent
        hopeless = best and value >= best.merit - 1e-10 * (1 + abs(value)) and (best.proved or self.patience is None)
        huge = any(np.abs(point[level.symbol]).max(initial=0.0) > _LARGEST for level in self.form.levels)
        if hopeless or huge or not math.isfinite(value) or not self.referee.holds(point):
            return False
        patience = self.patience or _PATIENCE * (not any(follower.is_hard for follower in self.referee.followers))
        verification = self.referee.verify(point, patience)
        errors = [verification.follower_gap, *verification.violations.values()]
        if self.responder.needs_polish:
            errors += [follower.conditions.error(point) for follower in self.referee.followers]
        new = Incumbent(point, value, verification, max(errors))
        if not new.verification.feasible or (best and (not new.proved, new.merit) >= (not best.proved, best.merit)):
            return False
        self.incumbent = new
        return True

    def settle(self, rough: Point, ties: bool = True) -> Point | None:
        """Offers the exact responses at the rough point's x, the leader's favourite first, and returns one of them."""
        rough = self.responder.admissible(rough)
        response, convex = None, all(proof.convex for proof in self.workspace.analysis.proofs)
        for _ in range(2):  # A global solve during verification may turn up a better response.
            try:
                previous, response = response, self.responder.respond(rough)
            except RunsAway:
                return None
            if (
                response
                and previous
                and all(np.array_equal(response[f.symbol], previous[f.symbol]) for f in self.form.followers)
            ):
                break
            nudged = self.responder.nudged(rough) if ties and not convex else None
            exact = [point for point in (response, self.responder.polished(rough), nudged) if point]
            if (ties or self.responder.is_sharp) and response:
                tied = best_response(self.workspace, response, **self.budget.verifying())
                if tied and (self.objective(tied) < self.objective(response) or not self.referee.holds(response)):
                    exact.append(self._exact(tied))
            if self.budget.over and self.responder.needs_polish:
                # Polishing was cut short, and a rough response could win only by its error.
                if response and self.incumbent is None:
                    self.offer(response)
                break
            if any(self.offer(point) for point in sorted(exact, key=self.objective)):
                break
            # The rough point may meet a leader's constraint that the exact one misses by a hair.
            missed = [point for point in exact if not self.referee.holds(point)]
            is_usable = not self.responder.needs_polish or any(self._is_near(rough, point) for point in missed)
            if is_usable and self.offer(rough):
                break
            if convex:
                break
        return response

    def _exact(self, point: Point) -> Point:
        point = self.responder.admissible(point)
        return self.responder.polished(point) or point

    def _is_near(self, point: Point, other: Point) -> bool:
        return all(np.allclose(point[f.symbol], other[f.symbol], rtol=1e-5, atol=1e-5) for f in self.form.followers)

    def finish(self, rough: Point) -> Point | None:
        """Solves exactly on the face that the rough point suggests, walks on while that pays, and settles there."""
        point = Faces.at(self.workspace, rough).descend(rough, _FACES, **self.budget.searching())
        if point:
            self.settle(point)
        return point

    def log(self, method: str, iterate: Point | None = None, **fields: Any) -> None:
        if iterate is not None:
            iterate = self.form.tighten(iterate)
            check = self.referee.verify(
                iterate | {self.form.leader.symbol: self.responder.admissible(iterate)[self.form.leader.symbol]}, 0.0
            )
            value = self.workspace.scaled.value(self.objective(iterate))
            fields |= {"value": value, "follower_gap": check.follower_gap, "infeasibility": check.infeasibility}
        self.record(Iteration(self.budget.elapsed, method, **fields))

    def record(self, step: Iteration) -> None:
        shown: Callable[[float], float] = self.workspace.scaled.value
        best = shown(self.incumbent.value) if self.incumbent else None
        step = replace(step, best=best, bound=shown(min(self.bound, self.value)) if math.isfinite(self.bound) else None)
        if self.options.verbose:
            print(*[history.heading()] * (not self.history), history.line(step), sep="\n", flush=True)
        if watch := history.watcher.get():
            watch(step)
        self.history.append(step)
