"""A follower in the hands of a library: HiGHS if it is linear, SCS for a large semidefinite cone, and else Clarabel."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bilevel_dsl.compiler.conic import conic_form
from bilevel_dsl.compiler.standard_form import Level
from bilevel_dsl.ir import sparse
from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.expression import Array, Expression, Point, lift
from bilevel_dsl.ir.factors import with_factor_variables
from bilevel_dsl.ir.intervals import Boxes
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.registry import CheckingSolver
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tape import Layer
from bilevel_dsl.ir.tolerances import LP_ACCURACY
from bilevel_dsl.lower_level.conditions import multipliers
from bilevel_dsl.lower_level.response import Response
from bilevel_dsl.lower_level.tolerances import FINE

SMALL = 200
"""Up to so many variables, a solve that has failed is cheap to repeat."""

REMEMBERED = 8
"""So many of the latest answers are kept."""

# The most that each reliably delivers.
_ACCURACY = {"highs": LP_ACCURACY, "clarabel": FINE, "scs": 1e-9}
# What is as a rule enough for Newton's method to go on from. Each digit costs SCS as much as the first, and its answer
# lies on the cones' boundaries, so it shows the active set sooner than an interior point does.
_ROUGH = {"highs": 1e-8, "clarabel": 1e-8, "scs": 1e-5}
# A follower that is infeasible by no more than this is solved with its rows widened; x is only so accurate.
_WIDENINGS = (0.0, 1e-8, 5e-8)
# The most that is allowed for what a response gains by its own violation.
_MOST_ALLOWANCE = 1e-4
# An interior-point step costs the sixth power of a semidefinite cone's order, and one of SCS the third.
_LARGE_ORDER = 12
# Squared forms become variables if their Hessian would have this many times their own nonzeros.
_FILL = 4


class Libraries:
    """`program` is the level on its own. Each solver stays warm from one x to the next."""

    def __init__(self, level: Level, program: Program, boxes: Boxes, is_disciplined: bool) -> None:
        self._level, self._program, self._boxes, self._is_disciplined = level, program, boxes, is_disciplined
        self._solvers: dict[str, CheckingSolver] = {}
        self.latest: dict[bytes, Response] = {}
        """Clarabel's last rough answers, by the parameters. It takes no start, so it would give the same again."""

    @cached_property
    def names(self) -> list[str]:
        """Of those that can solve it, in the order of trial."""
        if self._program.features <= {"integer"}:
            return ["highs"]
        if not self._is_disciplined or "integer" in self._program.features or self._conic is None:
            return []
        is_large = any(block.kind == "psd" and block.order > _LARGE_ORDER for block in self._level.cones)
        return ["scs", "clarabel"] if is_large else ["clarabel"]

    @cached_property
    def _conic(self) -> Program | None:
        conic = conic_form(self._program, self._boxes)
        return conic and _with_sparse_hessian(conic)

    def solve(self, point: Point, deadline: Deadline, widening: float = 0.0, is_rough: bool = False) -> Response:
        """`widening` is by how much the rows may give, if they cannot hold otherwise."""
        for name in self.names:
            answer = self._solve(name, point, deadline, widening, (_ROUGH if is_rough else _ACCURACY)[name])
            if answer.outcome == Outcome.INFEASIBLE and self._has_feasible_rows(point, deadline):
                break
            response = as_response(self._level, point, answer, proved=True)
            if response.outcome != Outcome.FAILED:
                if name == "clarabel" and is_rough and response.point:
                    kept = list(self.latest.items())[1 - REMEMBERED :]
                    self.latest = dict([*kept, (self._program.parameter_vector(point).tobytes(), response)])
                return replace(response, is_exact=name == "highs")
        return Response(Outcome.FAILED)

    def _solve(self, name: str, point: Point, deadline: Deadline, widening: float, tolerance: float) -> Solution:
        if name not in self._solvers:
            program = self._program if name == "highs" else self._conic or self._program
            self._solvers[name] = CheckingSolver(program, name)
        solver = self._solvers[name]
        low, high = solver.program.row_bounds
        for width in (*_WIDENINGS, *[widening] * (widening > _WIDENINGS[-1])):
            wide = {"row_bounds": (low - width, high + width)} if width else {}
            answer = solver.solve(point, tolerance=tolerance, **wide, **deadline.settings)
            may_be_tight = answer.outcome == Outcome.FAILED and self._program.size <= SMALL and name != "scs"
            if answer.outcome != Outcome.INFEASIBLE and not may_be_tight:
                break
        definitions = slice(self._program.constraint_count, solver.program.constraint_count)
        if answer.multipliers is None or definitions.start == definitions.stop:
            return answer
        return replace(answer, multipliers=np.delete(answer.multipliers, definitions))

    def _has_feasible_rows(self, point: Point, deadline: Deadline) -> bool:
        """Clarabel calls a program infeasible if its cones need huge values, as those of a steep cost may."""
        if self._level.degrees[0] <= 2 or self._rows_alone is None:
            return False
        return self._rows_alone.solve(point, **deadline.settings).outcome != Outcome.INFEASIBLE

    @cached_property
    def _rows_alone(self) -> CheckingSolver | None:
        conic = conic_form(replace(self._program, objective=lift(0.0)), self._boxes)
        return CheckingSolver(conic, "clarabel" if conic.features else "highs") if conic else None


def as_response(level: Level, point: Point, answer: Solution, proved: bool) -> Response:
    """Of a solution whose first variables and rows are the level's own."""
    if answer.outcome != Outcome.SOLVED or answer.point is None:
        return Response(answer.outcome, proved=proved and answer.outcome != Outcome.STOPPED)
    y = level.variables.nearest(answer.point[: level.symbol.size])
    return evaluated(level, point, {level.symbol: y} | multipliers(level, answer), proved)


def evaluated(level: Level, point: Point, found: Point, proved: bool) -> Response:
    """Of the follower's variables and multipliers, with the epigraph variables at the values of their atoms."""
    found = found | {level.symbol: level.tighten(point | found)}
    (value,), inequalities, equalities, _ = level.parts(level.tape(point | found))
    if not np.isfinite(value):
        return Response(Outcome.FAILED)
    u, v = found[level.u][: len(inequalities)], found[level.v]
    gain = u @ np.maximum(inequalities, 0.0) + np.abs(v) @ np.abs(equalities)
    allowance = min(3 * float(np.nan_to_num(gain)), _MOST_ALLOWANCE)
    return Response(Outcome.SOLVED, found, float(value), proved, allowance=allowance)


def _with_sparse_hessian(program: Program) -> Program:
    """A few long forms under squares, such as a portfolio's factors, get variables and equations of their own."""
    tape = program.tape
    long_forms = {}
    for layer in (layer for layer in tape.layers if (layer.operation, layer.exponent) == ("power", 2)):
        slopes = tape.slopes(program.symbols, layer.arguments[0])
        is_affine = tape.column_degrees(tape.mask(program.symbols))[layer.columns] == 2
        lengths = sparse.lengths(slopes) * 1.0 * is_affine
        is_long = lengths > _FILL**2
        entries = min(lengths[is_long] @ lengths[is_long], len(np.unique(slopes[is_long].indices)) ** 2)
        if entries > _FILL * lengths[is_long].sum():
            long_forms[layer.start] = is_long

    def choose(layer: Layer, factors: list[Expression]) -> list[Array]:
        return [long_forms.get(layer.start, np.zeros(factor.size, dtype=bool)) for factor in factors]

    return with_factor_variables(program, choose) if long_forms else program
