"""Judges a point by solving each follower again."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from bilevel_dsl.compiler.scaling import Scales
from bilevel_dsl.compiler.standard_form import Level
from bilevel_dsl.display import Displayed
from bilevel_dsl.ir.expression import Array, Point, Symbol, join
from bilevel_dsl.methods.budget import Budget
from bilevel_dsl.methods.follower import FollowerSolver, Response
from bilevel_dsl.methods.workspace import Workspace

TOLERANCE = 1e-7
_VERIFY_SECONDS = 10.0


@dataclass(frozen=True, repr=False)
class Verification(Displayed):
    """`feasible`: every constraint holds and no follower was found to have a better response.

    `proved`: every follower was solved to proved optimality, so `feasible` is certain.
    `violations`: each level's largest violation, by the level's name, in the user's units.
    `follower_gap`: the most that a follower could gain, in units of its objective's largest coefficient.
    `infeasibility`: the paper's measure, the sum of the violations' norms and of the followers' absolute gaps.
    """

    feasible: bool
    proved: bool
    violations: Mapping[str, float]
    follower_gap: float
    infeasibility: float

    @property
    def leader_violation(self) -> float:
        return self.violations["leader"]

    @property
    def follower_violation(self) -> float:
        return max(value for name, value in self.violations.items() if name != "leader")

    def __str__(self) -> str:
        title = "not bilevel feasible"
        if self.feasible:
            title = "bilevel feasible" if self.proved else "bilevel feasible as far as a search can tell, without proof"
        lines = {f"{name}'s violation": value for name, value in self.violations.items()}
        lines |= {"follower gap": self.follower_gap, "infeasibility": self.infeasibility}
        return "\n".join([title, *(f"  {name:<24}{value:.3g}" for name, value in lines.items())])


class Referee:
    def __init__(self, workspace: Workspace, budget: Budget, tolerance: float = TOLERANCE) -> None:
        self.workspace, self.form, self.budget, self._tolerance = workspace, workspace.form, budget, tolerance
        self.followers = [
            workspace.keep(("follower", index), partial(FollowerSolver, workspace, index))
            for index in range(len(self.form.followers))
        ]
        for follower in self.followers:
            follower.renew(workspace)

    def holds(self, point: Point) -> bool:
        """Whether every level's constraints hold."""
        pairs = zip(self.form.levels, self.workspace.scaled.scales, strict=True)
        return all(self._violation(level, scales, point)[0] for level, scales in pairs)

    def verify(self, point: Point, patience: float) -> Verification:
        """`patience` is the time that each global solve of a follower may take."""
        scales = self.workspace.scaled.scales
        checks = [self._violation(level, own, point) for level, own in zip(self.form.levels, scales, strict=True)]
        feasible, proved = all(check[0] for check in checks), True
        gaps, infeasibility = [], sum(check[2] for check in checks)
        for follower, own, check in zip(self.followers, scales[1:], checks[1:], strict=True):
            widening = min(2 * check[1], 10 * self._tolerance) * check[0]
            response = follower.solve(point, self.budget, widening=widening)
            gap, allowed = self._gap(follower, response, point)
            if patience and not response.proved and (gap <= allowed or response.point is None):
                response = follower.solve(point, self.budget, patience)
                gap, allowed = self._gap(follower, response, point)
            feasible &= gap <= allowed
            if self.form.uses_multipliers:
                feasible &= follower.conditions.error(point) <= 10 * self._tolerance
            proved &= response.proved
            gaps.append(max(gap, 0.0) * own.objective / own.unit)
            infeasibility += abs(gap) * own.objective
        violations = {level.name: check[1] for level, check in zip(self.form.levels, checks, strict=True)}
        return Verification(bool(feasible), proved, violations, float(max(gaps)), float(infeasibility))

    def _gap(self, follower: FollowerSolver, response: Response, point: Point) -> tuple[float, float]:
        """The gap, and how much of it is put down to tolerance. Terms without y count only for their rounding."""
        tape = follower.level.tape
        columns, objective = tape.columns(point), slice(tape.outputs.indptr[1])
        terms = tape.outputs.data[objective] * columns[tape.outputs.indices[objective]]
        if response.point is None or not np.isfinite(terms).all():
            return math.inf, 0.0
        reach = np.abs(np.nan_to_num(follower.conditions.slope(point), posinf=0.0, neginf=0.0)) @ np.abs(
            point[follower.level.symbol]
        )
        allowed = self._tolerance * (1 + reach / 100) + 1e-15 * np.abs(terms).sum() + response.allowance
        return float(terms.sum() - response.value), float(allowed)

    def _violation(self, level: Level, scales: Scales, point: Point) -> tuple[bool, float, float]:
        """Whether the level's constraints hold; their largest violation; and the sum of the violations' norms."""
        tape, variables, own = level.tape, level.variables, point[level.symbol]
        columns = tape.columns(point)
        (objective,), inequalities, equalities, entries = level.parts(tape.outputs @ columns)
        ends = np.cumsum([block.expression.size for block in level.cones], dtype=int)
        cones = [
            np.repeat(b.violation(s), b.dimension) for b, s in zip(level.cones, np.split(entries, ends), strict=False)
        ]
        rows = np.nan_to_num(join([np.maximum(inequalities, 0.0), np.abs(equalities), *cones]), nan=np.inf)
        # A row in large units is held to less than the tolerance, so that it holds in those units too if it can.
        allowed = self._tolerance * np.clip(10 / scales.rows, 0.01, 1.0)
        allowed = allowed + 1e-11 * np.nan_to_num(abs(tape.outputs) @ np.abs(columns), posinf=0.0)[1:]
        box = [np.maximum(variables.lower - own, 0.0), np.maximum(own - variables.upper, 0.0)]
        box.append(np.abs(own - np.round(own))[variables.integer])
        holds = np.isfinite(objective) and (rows <= allowed).all() and (join(box) <= self._tolerance).all()
        parts: list[Array] = [*level.parts(join([np.zeros(1), rows * scales.rows]))[1:], *box]
        return bool(holds), float(join(parts).max(initial=0.0)), float(sum(map(np.linalg.norm, parts)))


def verify_values(
    workspace: Workspace, point: Point, multipliers: list[tuple[Symbol, Array, Array]], tolerance: float
) -> Verification:
    """Verifies a point in the user's units, of whose multipliers only the listed entries are known."""
    form, referee = workspace.form, Referee(workspace, Budget(None), tolerance)
    point = form.tighten(workspace.scaled.convert(point) | form.parameters)
    if form.uses_multipliers:
        known = {symbol: np.full(symbol.size, np.nan) for symbol in form.multipliers}
        for symbol, entries, values in multipliers:
            known[symbol][entries] = values / workspace.scaled.units[symbol][entries]
        for follower in referee.followers:
            point |= follower.conditions.fit(point, known, tolerance)
        point = form.tighten(point)
    return referee.verify(point, _VERIFY_SECONDS)
