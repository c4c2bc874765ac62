"""Evaluators: the leader's least value once its integer assignment is fixed. The followers' solvers stay warm.

Each returns a lower bound, and the best point that it found. Only a response that is proved optimal gives a bound.
The first evaluator takes any followers. The other two are quicker for a zero-sum game of LPs, and for LPs and QPs.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from bilevel_dsl.exact.enumeration.case_program import solve_case
from bilevel_dsl.exact.tree import is_bounded_below
from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.conditioning import LP_EPSILON, defect
from bilevel_dsl.ir.expression import Array, Point, Symbol, add, by_symbol, join, stack
from bilevel_dsl.ir.intervals import Boxes, column_ranges, row_ranges
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.registry import Solver, for_tree
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tape import Tape, keep_entries
from bilevel_dsl.ir.tolerances import FAR, LP_ACCURACY, TREE_FEASIBILITY
from bilevel_dsl.lower_level.faces import FaceBounds
from bilevel_dsl.lower_level.response import Response
from bilevel_dsl.lower_level.responses import Followers
from bilevel_dsl.reformulations.face import face_program
from bilevel_dsl.reformulations.parts import bounded, continuous, extended, high_point, side_by_side
from bilevel_dsl.reformulations.switches import Switched
from bilevel_dsl.structure.blocks import curvature_rows
from bilevel_dsl.structure.record import Structure
from bilevel_dsl.verification.points import CHECK_WORK, Verifier
from bilevel_dsl.workspace import Workspace

# A multiplier or a slack counts as positive from here on. Doubt only widens the ties.
_POSITIVE = 1e-7
# A small LP is mostly overhead, so copies of it are solved as one, with about so many variables and rows in all.
# That pays if each copy gets a run of so many assignments.
_AT_ONCE, _LONG_RUN = 3000, 10
# Free variables cost the dual simplex method a first phase. Held to this, a response is still feasible.
_WIDE = 1e5

Evaluation = tuple[float, Point | None]
"""A bound, and the best point if there is one. Minus infinity says that nothing was proved."""


class Batch(NamedTuple):
    """What is known of some cases: a bound for each, the best value seen in each, and a point that beats the cutoff."""

    bounds: Array
    values: Array
    best: Array | None


class Evaluator:
    """Solves the followers. What the leader may still choose, ties and the rest of x, is one single-level program."""

    shows_values = True
    """Whether it finds each case's value, however poor, so that the values can rank the cases that are left."""

    def __init__(self, workspace: Workspace, entries: Array) -> None:
        self.workspace, self._entries = workspace, entries

    def __getstate__(self) -> dict[str, object]:
        return {"workspace": self.workspace, "_entries": self._entries}

    @cached_property
    def _followers(self) -> Followers:
        return Followers(self.workspace, Deadline())

    @cached_property
    def _verifier(self) -> Verifier:
        return Verifier(self._followers)

    @cached_property
    def _origin(self) -> Point:
        return self.workspace.form.origin()

    @property
    def program(self) -> Program | None:
        """What is solved besides the followers, whose own solvers say what they could not see."""
        return None

    def point(self, vector: Array) -> Point:
        """Of an evaluation."""
        return by_symbol(self._origin, vector)

    def cheap_bounds(self, cases: Array, deadline: Deadline) -> Array:
        """For each assignment, the objective's terms in it alone, plus the least that the others can add up to."""
        structure, boxes, entries = self.workspace.structure, self.workspace.analysis.boxes, self._entries
        if structure.uncertainty_set:
            # A vertex that is skipped might have no response, and then the vertices prove nothing.
            return np.full(len(cases), -np.inf)
        x, tape = structure.form.leader.symbol, Tape(structure.form.leader.objective)
        is_open = tape.mask(tape.symbols)
        if x in tape.symbols:
            is_open[tape.symbols[x].start + entries] = False
        is_open = tape.column_degrees(is_open)[tape.outputs.indices] > 0
        rest = row_ranges(keep_entries(tape.outputs, is_open), column_ranges(tape, boxes))[0][0]
        assigned_terms = Tape(tape.rebuild({}).transform(keep_entries(tape.outputs, ~is_open)))
        if linear := structure.linear:
            cost = linear.leader.cost * ~np.isin(np.arange(len(linear.cost)), entries)
            answer = Solver(continuous(linear.program), "highs").solve(cost=cost, **deadline.settings)
            if answer.outcome == Outcome.SOLVED and not defect(linear.program, boxes, LP_EPSILON):
                rest = max(rest, answer.value - linear.leader.constant)
        xs = np.zeros((x.size if x in assigned_terms.symbols else 0, len(cases)))
        if len(xs):
            xs[entries] = cases.T
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(assigned_terms({x: xs})[0] + rest, nan=-np.inf, posinf=np.inf, neginf=-np.inf)

    def evaluate(self, cases: Array, cutoff: float, gap: float, deadline: Deadline) -> Batch:
        """A bound may fall short by `gap`."""
        bounds, values, best = np.full(len(cases), -np.inf), np.full(len(cases), np.inf), None
        for index, case in enumerate(cases):
            if deadline.passed:
                break
            bounds[index], point = self._evaluate(case, cutoff, gap, deadline)
            values[index] = self.workspace.form.objective(point) if point else np.inf
            if point and values[index] < cutoff:
                cutoff, best = values[index], join(point[symbol] for symbol in self._origin)
        return Batch(bounds, values, best)

    def _evaluate(self, case: Array, cutoff: float, gap: float, deadline: Deadline) -> Evaluation:
        leader = self.workspace.form.leader
        x = self._origin[leader.symbol].copy()
        x[self._entries] = case
        point, responses = self._origin | {leader.symbol: x}, []
        for solver in self._followers.solvers:
            response = solver.solve(point, deadline, CHECK_WORK)
            if response.point is None or not response.proved:
                return self._without_response if response.proves_that_none_exists else -math.inf, None
            point |= response.point
            responses.append(response)
        return self._at_response(point, responses, gap, deadline)

    @cached_property
    def _without_response(self) -> float:
        """A vertex of an uncertainty set without a response says nothing of the points between the vertices."""
        return math.inf if self.workspace.form.leader.variables.integer[self._entries].all() else -math.inf

    def _at_response(self, point: Point, responses: list[Response], gap: float, deadline: Deadline) -> Evaluation:
        structure, form = self.workspace.structure, self.workspace.structure.form
        point[form.leader.symbol] = form.leader.tighten(point)
        found = point if self._verifier.leader_holds(point) else None
        # A zero-sum leader sees no more of a response than its cost.
        are_ties_alike = structure.zero_sum_weights is not None or (
            all(response.is_exact for response in responses)
            and (structure.has_no_ties or not self._followers.may_be_tied(point))
        )
        if are_ties_alike and decides_all(structure, self._entries):
            return form.objective(point) if found else math.inf, found
        # No tree takes a semidefinite cone, and none would find its way among a large curved follower's ties.
        if form.semidefinite or (not are_ties_alike and structure.is_large and self._followers.are_curved):
            return -math.inf, found
        program = self._with_responses_fixed(point) if are_ties_alike else self._with_ties_open(responses)
        bound, chosen = solve_case(program, self._boxes_of_case(point), gap, deadline)
        if chosen is None and found:
            return bound if bound < form.objective(found) else -math.inf, found
        return bound, chosen and point | chosen

    def _with_responses_fixed(self, point: Point) -> Program:
        form = self.workspace.structure.form
        return form.leader.program({}).substitute({s: point[s] for s in (*form.response_symbols, *form.multipliers)})

    def _with_ties_open(self, responses: list[Response]) -> Program:
        """The leader picks any feasible y that costs the followers no more than these responses do."""
        form = self.workspace.structure.form
        least = np.array([response.value + response.allowance for response in responses])
        return extended(high_point(form), [Constraints("as good", stack(f.objective for f in form.followers) - least)])

    def _boxes_of_case(self, point: Point) -> Boxes:
        x, boxes = self.workspace.form.leader.symbol, self.workspace.analysis.boxes
        low, high = map(np.copy, boxes[x])
        low[self._entries] = high[self._entries] = point[x][self._entries]
        return {**boxes, x: (low, high)}


def decides_all(structure: Structure, entries: Array) -> bool:
    """Whether these entries leave nothing of x to choose. A vertex of an uncertainty set is all of x."""
    leader = structure.form.leader
    is_whole = np.isin(np.arange(leader.visible), entries).all() and not leader.evaluated.any()
    return bool(is_whole or structure.uncertainty_set)


class ZeroSumEvaluator(Evaluator):
    """For a zero-sum game with linear followers. Their least costs suffice, until an assignment is the best."""

    shows_values = False

    @cached_property
    def _switched(self) -> Switched:
        form, x = self.workspace.structure.form, self.workspace.form.leader.symbol
        variables = tuple(level.variables for level in form.followers)
        rows = tuple(block for level in form.followers for block in level.constraints)
        costs = add([level.objective for level in form.followers])
        low, high = self.workspace.analysis.boxes[x]
        program = Program("the followers", costs, variables, rows, parameters={x: np.zeros(x.size)})
        return Switched.of(program, x, form.leader.variables.integer & (low >= 0) & (high <= 1))

    @cached_property
    def _solver(self) -> Callable[[int], Solver]:
        """By how many assignments it takes at once."""
        return cache(lambda copies: Solver(side_by_side(self._switched.program, copies), "highs"))

    def _responses(self, xs: Array, copies: int, deadline: Deadline) -> Array:
        """A row for each x, of NaN if there is none. Each copy gets a run of neighbours, and so stays warm."""
        solver, size = self._solver(copies), self._switched.program.size
        runs = np.minimum(np.arange(copies * math.ceil(len(xs) / copies)), len(xs) - 1).reshape(copies, -1)
        (lower, upper), ys = self._switched.bounds(xs), np.full((len(xs), size), np.nan)
        lower, upper = np.where(np.isinf(lower), -_WIDE, lower), np.where(np.isinf(upper), _WIDE, upper)
        settings = {"tolerance": LP_ACCURACY, **deadline.settings}
        for chosen in runs.T:
            if solver.program.parameters.keys() & solver.program.tape.symbols.keys():
                settings["parameters"] = xs[chosen].ravel()
            answer = solver.solve(bounds=(lower[chosen].ravel(), upper[chosen].ravel()), **settings)
            if answer.outcome == Outcome.SOLVED and answer.point is not None:
                ys[chosen] = answer.point.reshape(copies, size)
        if copies > 1 and (failed := np.isnan(ys).any(axis=1)).any():
            ys[failed] = self._responses(xs[failed], 1, deadline)
        return ys

    def evaluate(self, cases: Array, cutoff: float, gap: float, deadline: Deadline) -> Batch:
        """The leader is no better off at a response than at any feasible y, so a rough solve cannot overstate."""
        form, program = self.workspace.structure.form, self._switched.program
        xs = np.tile(self._origin[form.leader.symbol], (len(cases), 1))
        xs[:, self._entries] = cases
        copies = max(_AT_ONCE // (program.size + program.constraint_count), 1)
        ys = self._responses(xs, copies if len(cases) >= _LONG_RUN * copies else 1, deadline)
        outcomes, ys = ~np.isnan(ys).any(axis=1), np.nan_to_num(ys)
        point = program.unpack(ys.T) | {form.leader.symbol: xs.T}
        point[form.leader.symbol] = form.leader.tighten(point)
        values = np.where(outcomes, form.leader.tape(point)[0], -np.inf)
        best = None
        for index in np.argsort(values):
            if values[index] >= cutoff - LP_ACCURACY * min(1 + abs(cutoff), FAR):
                break
            (bound,), _, found = super().evaluate(cases[index : index + 1], cutoff, gap, deadline)
            values[index] = max(bound, values[index])
            if found is not None:
                cutoff, best = bound, found
        return Batch(values, values, best)


class OptimalFaceEvaluator(Evaluator):
    """For linear or convex quadratic followers. One program makes the leader's other choices, and picks its ties.

    The optimal responses share Q y, and are tight wherever one optimal multiplier is positive. The optimal multipliers
    vanish wherever one optimal response has slack.
    """

    @cached_property
    def _parts(self) -> tuple[FaceBounds, Symbol, Symbol]:
        """The face, and the symbols for the assignment and for the rest of x."""
        structure = self.workspace.structure
        form, variables = structure.form, structure.form.leader.variables
        program = face_program(form, ())
        if structure.nonlinear_conditions is None and structure.has_linear_equivalent:
            program = replace(program, objective=structure.convex_objective)
        free = np.setdiff1d(np.arange(variables.symbol.size), self._entries)
        assignment, rest = Symbol.vector("assignment", len(self._entries)), Symbol.vector("rest", len(free))
        x = stack([assignment.expression, rest.expression])[np.argsort(join([self._entries, free]))]
        shared = stack(level.symbol.expression.transform(curvature_rows(level)) for level in form.followers)
        unassigned = Variables(rest, variables.lower[free], variables.upper[free], variables.integer[free])
        more = unassigned, Constraints("shared", shared, True)
        program = extended(program.substitute({variables.symbol: x}), more)
        return FaceBounds(form, replace(program, parameters={assignment: np.zeros(assignment.size)})), assignment, rest

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self.program, for_tree(self.program) if self.program.features else "highs")

    @property
    def program(self) -> Program:
        return self._parts[0].program

    def _at_response(self, point: Point, responses: list[Response], gap: float, deadline: Deadline) -> Evaluation:
        if not (all(r.is_exact for r in responses) or self.workspace.structure.zero_sum_weights is not None):
            return -math.inf, None
        faces, assignment, rest = self._parts
        form, program = faces.form, faces.program
        given = point | {assignment: point[form.leader.symbol][self._entries]}
        multipliers, slacks = join(point[level.u] for level in form.followers), form.slacks(point)
        limits = faces.limits(multipliers > np.maximum(slacks, _POSITIVE), None)
        (lower, upper), (low, high) = limits["bounds"], limits["row_bounds"]
        upper[faces.multipliers] = np.where(slacks > np.maximum(multipliers, _POSITIVE), 0.0, np.inf)
        w = program.pack(given)
        rows = program.derivatives.values(w, given[assignment])[1]
        is_free = program.pack({rest: np.ones(rest.size)}) > 0
        is_shared, is_follower_row = self._rows
        low, high = (np.where(is_shared, rows, side) for side in (low, high))
        # The response itself must lie on the face, however rough it is.
        low = np.where(is_follower_row, np.minimum(low, rows), low)
        high = np.where(is_follower_row, np.maximum(high, rows), high)
        lower, upper = np.where(is_free, lower, np.minimum(lower, w)), np.where(is_free, upper, np.maximum(upper, w))
        settings = {"bounds": (lower, upper), "row_bounds": (low, high), "tolerance": LP_ACCURACY, **deadline.settings}
        if program.features - {"integer"}:
            held_program = bounded(program, self.workspace.analysis.boxes).substitute({assignment: given[assignment]})
            if not is_bounded_below(held_program, deadline):
                return -math.inf, None
            settings["tolerance"] = TREE_FEASIBILITY
        answer = self._solver.solve(given, **settings)
        if answer.outcome == Outcome.INFEASIBLE:
            is_wrong = self._verifier.leader_holds(point | {form.leader.symbol: form.leader.tighten(point)})
            return -math.inf if is_wrong else math.inf, None
        if answer.outcome != Outcome.SOLVED or answer.point is None:
            return -math.inf, None
        found = program.unpack(answer.point)
        x = point[form.leader.symbol].copy()
        x[np.setdiff1d(np.arange(len(x)), self._entries)] = found.pop(rest, np.zeros(0))
        return answer.bound, point | found | {form.leader.symbol: x}

    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        """Marks the rows of Q y, and those of the followers' conditions."""
        sizes = [block.expression.size for block in self.program.constraints]
        names = np.repeat([block.name for block in self.program.constraints], sizes)
        names = np.pad(names, (0, len(self.program.row_bounds[0]) - len(names)))
        count = sum(f.inequalities.size + f.symbol.size + f.equalities.size for f in self.workspace.form.followers)
        return names == "shared", np.arange(len(names)) < count
