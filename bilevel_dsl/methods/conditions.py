"""A follower's KKT conditions, measured at a point."""

from functools import cached_property

import numpy as np

from bilevel_dsl.compiler.standard_form import Level, lagrangian
from bilevel_dsl.ir.calculus import gradient
from bilevel_dsl.ir.cones import Cones
from bilevel_dsl.ir.expression import Array, Point, Symbol, join, stack
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.ir.tape import Tape


class Conditions:
    """`program` is the level on its own."""

    def __init__(self, level: Level, program: Program) -> None:
        self.level, self.program = level, program

    def slope(self, point: Point) -> Array:
        """The gradient of the follower's objective."""
        return self.program.derivatives.gradient_at(point[self.level.symbol], self.program.parameter_vector(point))

    def error(self, point: Point) -> float:
        """How far the point's multipliers are from being multipliers at its y, relative to the gradient."""
        level, y, u, w = self.level, point[self.level.symbol], point[self.level.u], point[self.level.w]
        p, (below, above) = self.program.parameter_vector(point), level.bounded
        count, slope = level.inequalities.size, self.slope(point)
        with np.errstate(all="ignore"):
            residual = slope + self.program.derivatives.jacobian_at(y, p).T @ join([u[:count], point[level.v], -w])
            residual[below] -= u[count : count + len(below)]
            residual[above] += u[count + len(below) :]
            slack, entries = level.slack(point), level.parts(level.tape(point))[3]
            # A leader can multiply a tiny multiplier by a huge x, so it counts in proportion to its slack.
            apart = np.minimum(u * np.maximum(slack, 1.0), slack)
            errors = [np.abs(residual), -u, apart, np.array([abs(w @ entries)])]
            errors += [dual.violation(tape(point)) for dual, tape in self._dual_cones]
            worst = np.nan_to_num(join(errors), nan=np.inf).max()
            return float(np.nan_to_num(worst / max(1.0, np.abs(slope).max(initial=0.0)), nan=np.inf))

    def fit(self, point: Point, known: Point, tolerance: float) -> Point:
        """The multipliers that best fit the point's y, given the entries of `known` that are not NaN."""
        level = self.level
        symbols = [level.u, level.v, level.w]
        lower, upper = np.zeros(level.u.size), np.where(self.level.slack(point) <= 10 * tolerance, np.inf, 0.0)
        boxes: list[tuple[Array | float, Array | float]] = [(lower, upper), (-np.inf, np.inf), (-np.inf, np.inf)]
        variables = [
            Variables.of(s, *(np.where(np.isnan(known[s]), side, known[s]) for side in box))
            for s, box in zip(symbols, boxes, strict=True)
        ]
        errors = stack([gradient(lagrangian(level), level.symbol), level.w.expression.dot(level.cone_entries)])
        worst = Symbol.vector("error", 1)
        rows = Constraints("errors", stack([errors, -errors]) - worst.expression)
        given = {symbol: value for symbol, value in point.items() if symbol not in symbols}
        cones = tuple(dual for dual, _ in self._dual_cones)
        program = Program("multipliers", worst.expression, (*variables, Variables.of(worst)), (rows,), cones, (), given)
        answer = Solver(program, "clarabel" if cones else "highs").solve(tolerance=1e-10)
        fitted = {} if answer.point is None else program.unpack(answer.point)
        return {symbol: fitted.get(symbol, np.nan_to_num(known[symbol])) for symbol in symbols}

    @cached_property
    def _dual_cones(self) -> list[tuple[Cones, Tape]]:
        duals = [cones.dual("", w) for cones, w in zip(self.level.cones, self.level.cone_multipliers(), strict=True)]
        return [(dual, Tape(dual.expression)) for dual in duals]
