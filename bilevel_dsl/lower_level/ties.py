"""The optimistic and the pessimistic response: the leader's best or worst among the followers' optima at a fixed x.

Every optimum of a convex follower is complementary to every optimal multiplier. So its optima are the KKT points at
which the rows with a positive multiplier are tight, and its multipliers are those that vanish on slack rows. For any
other follower, the optima are the feasible y with f(x, y) <= f(x, y*), which takes a global solve.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bilevel_dsl.certify.curvature import Curvature
from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.expression import Expression, Point, Symbol, lift, stack
from bilevel_dsl.ir.program import Constraints, Program
from bilevel_dsl.ir.registry import CheckingSolver
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.ir.tolerances import LP_ACCURACY, SOLVER_SLACK
from bilevel_dsl.lower_level.faces import ZERO, Faces, hold_decisions
from bilevel_dsl.lower_level.tolerances import RESOLVED, VIOLATION
from bilevel_dsl.reformulations.face import cone_pattern, face_program
from bilevel_dsl.reformulations.parts import high_point
from bilevel_dsl.workspace import Workspace


class Ties:
    """For convex followers."""

    def __init__(self, form: StandardForm, point: Point, nlp: str) -> None:
        self._form = form
        face = face_program(form, cone_pattern(form, point, SOLVER_SLACK))
        program, self._given, self._auxiliaries = hold_decisions(form, face)
        self._faces = Faces(form, program, nlp, CheckingSolver)

    def choose(self, point: Point, **limits: Any) -> tuple[Point | None, Solution]:
        form, faces, best = self._form, self._faces, None
        x = point[form.leader.symbol]
        point = {**point, self._given: x[: self._given.size], self._auxiliaries: x[self._given.size :]}
        for for_multipliers in (False, True)[: 1 + form.uses_multipliers]:
            face = faces.limits(form.slacks(point) <= ZERO if for_multipliers else faces.pattern(point), point)
            # Multipliers too small to count are dropped, so the rest need only be as stationary as they then are.
            w = np.clip(faces.program.pack(point), *face["bounds"])
            rows = faces.program.derivatives.values(w, faces.program.parameter_vector(point))[1][faces.stationarity]
            low, high = face["row_bounds"][0], face["row_bounds"][1].copy()
            residual = np.where(np.abs(rows) > VIOLATION, np.clip(rows, -ZERO, ZERO), 0.0)
            low[faces.stationarity] = high[faces.stationarity] = residual
            sides = {"bounds": face["bounds"], "row_bounds": (low, high)}
            answer = faces.solver.solve(point, **sides, tolerance=LP_ACCURACY, **limits)
            if answer.outcome == Outcome.SOLVED and answer.point is not None:
                best = point = point | faces.program.unpack(answer.point)
            elif answer.outcome == Outcome.UNBOUNDED:
                break
        return best, answer


def best_response(workspace: Workspace, point: Point, **limits: Any) -> Point | None:
    """`point` holds an optimal response. The leader's constraints count."""
    form = workspace.form
    if form.semidefinite:
        return None
    if form.has_integer_follower:
        return best_as_good(workspace, point, **limits)
    ties = workspace.keep(("ties", cone_pattern(form, point, SOLVER_SLACK)), lambda: Ties(form, point, workspace.nlp))
    return ties.choose(point, **limits)[0]


def best_as_good(workspace: Workspace, point: Point, **limits: Any) -> Point | None:
    """The same by a global solve, which also finds a nonconvex follower's other optima."""
    form = workspace.form
    return None if form.is_game else workspace.keep("as good", lambda: _AsGood(form)).choose(point, **limits)


class _AsGood:
    """Without multipliers, the ties are the feasible points that are as good for each follower."""

    def __init__(self, form: StandardForm) -> None:
        self._form, self._values = form, Symbol.vector("values", len(form.followers))
        self._objectives = stack(level.objective for level in form.followers)
        whole = high_point(form)
        rows = (*whole.constraints, Constraints("as good", self._objectives - self._values.expression))
        parameters = {**whole.parameters, self._values: np.zeros(self._values.size)}
        whole = Program("the ties", whole.objective, whole.variables, rows, whole.cones, (), parameters)
        program, self._given, _ = hold_decisions(form, whole)
        self._solver = CheckingSolver(program, "highs" if program.features <= {"integer"} else "scip")

    def choose(self, point: Point, **limits: Any) -> Point | None:
        given = {
            self._given: point[self._form.leader.symbol][: self._given.size],
            self._values: Tape(self._objectives)(point),
        }
        answer = self._solver.solve(point | given, tolerance=1e-8, nodes=2000, **limits)
        return None if answer.point is None else point | self._solver.program.unpack(answer.point)


def pessimistic_value(workspace: Workspace, point: Point, polished: Callable[[Point], Point | None]) -> float | None:
    """The leader's scaled objective under the worst optimal response, whatever the leader's constraints say.

    None unless finding it is a convex problem, or the response is unique.
    """
    form = workspace.form
    if form.is_game or form.semidefinite or not all(proof.convex for proof in workspace.analysis.proofs):
        return None
    objective, responses = Tape(form.leader.objective), [*(level.symbol for level in form.followers), *form.multipliers]

    def extreme(cost: Expression) -> tuple[Point | None, Solution]:
        none = lift(np.zeros(0))
        leader = replace(form.leader, objective=cost, inequalities=none, equalities=none, cones=())
        pushed = replace(form, leader=leader)
        found, answer = Ties(pushed, point, workspace.nlp).choose(point)
        return found and (polished(found) or found), answer  # Or the tolerance on a flat follower would pass for a tie.

    if not _leader_has_auxiliaries_in_objective(form) and _is_concave(workspace, point, responses):
        worst, answer = extreme(-form.leader.objective)
        if answer.outcome == Outcome.UNBOUNDED:
            return math.inf
        if worst is not None:
            return float(max(objective(worst)[0], objective(point)[0]))
    # A random direction is flat on the set of responses only if the leader sees a single one.
    random, seen = np.random.default_rng(0), form.leader.tape
    entries = stack(s.expression[seen.entries(s, form.leader.used)] for s in responses)
    direction = entries.dot(random.uniform(1.0, 2.0, entries.size))
    ends = [extreme(direction * sign)[0] for sign in (1.0, -1.0)]
    reach = Tape(entries)
    if all(end is not None and np.allclose(reach(end), reach(point), rtol=RESOLVED, atol=RESOLVED) for end in ends):
        return float(objective(point)[0])
    return None


def _leader_has_auxiliaries_in_objective(form: StandardForm) -> bool:
    tape = Tape(form.leader.objective)
    return bool(tape.entries(form.leader.symbol, tape.feeding(tape.outputs.indices))[form.leader.visible :].any())


def _is_concave(workspace: Workspace, point: Point, responses: list[Symbol]) -> bool:
    """Whether the leader's objective at the point's x is concave in all the responses together."""
    form = workspace.form
    together = Symbol.vector("responses", sum(symbol.size for symbol in responses))
    ends = np.cumsum([symbol.size for symbol in responses])
    parts: dict[Symbol, Any] = {
        s: together.expression[end - s.size : end] for s, end in zip(responses, ends, strict=True)
    }
    given = {symbol: point[symbol] for symbol in (form.leader.symbol, *form.parameters)}
    tape = Tape(Tape(-form.leader.objective).substitute(given | parts))
    return bool(Curvature(tape, together, {}, hessians=True).rows(tape.outputs, True)[0][0])
