"""The residuals of a follower's KKT conditions at a point, and the multipliers that make them least.

With L = f + u'g + v'h - w's for the cones' entries s, they are grad_y L = 0, u >= 0, u g = 0, w in the dual cone and
w's = 0. They are evaluated from the program itself, and not from the expansion that Newton's method uses.
"""

from functools import cached_property

import numpy as np

from bilevel_dsl.compiler.standard_form import Level, lagrangian
from bilevel_dsl.ir.backend import Solution
from bilevel_dsl.ir.calculus import gradient
from bilevel_dsl.ir.cones import Cones
from bilevel_dsl.ir.expression import Array, Box, Point, Symbol, join, stack
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.registry import CheckingSolver
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.ir.tolerances import CANCELLATION, FAR
from bilevel_dsl.lower_level.tolerances import FINE

# An entry of the Lagrangian's gradient is held to the size of its terms, down to this, which is what solvers can do.
_STRICTEST = 1e-2
# On a range this wide, a cost that a solver takes for zero can be worth more than this.
_WIDE, _WORTH = 1e3, 1e-7
# A cost below the first does not show in the gap. A row holds against it if its multiplier is the second share of the
# variable's terms, and is left if its slack exceeds the third.
_SMALL_COST, _HOLDING, _LEFT = 1e-6, 0.1, 1e-4


class Conditions:
    """`program` is the level on its own."""

    def __init__(self, level: Level, program: Program) -> None:
        self.level, self.program = level, program

    def slope(self, point: Point) -> Array:
        """The gradient of the follower's objective."""
        return self.program.gradient_at(point[self.level.symbol], self.program.parameter_vector(point))

    def error(self, point: Point) -> float:
        """How far the point's multipliers are from being multipliers at its y, relative to the terms there."""
        level, y, u, w = self.level, point[self.level.symbol], point[self.level.u], point[self.level.w]
        with np.errstate(all="ignore"):
            slope, (residual, terms) = self.slope(point), self.imbalance(point)
            steepest = max(1.0, np.abs(slope).max(initial=0.0))
            slack, entries = level.slack(point), level.parts(level.tape(point))[3]
            # A leader can multiply a tiny multiplier by a huge x, so it counts in proportion to its slack.
            overlap = np.minimum(u * np.maximum(slack, 1.0), slack)
            # A tiny slack does not excuse a large multiplier: their product is a share of the follower's objective.
            products = u * np.maximum(np.abs(slack) - CANCELLATION, 0.0)
            errors = [np.abs(residual) / np.clip(terms, _STRICTEST, steepest)]
            errors += [join([-u, overlap, np.array([abs(w @ entries)])]) / steepest]
            errors += [products / max(steepest, np.abs(slope) @ np.abs(y))]
            errors += [dual.violation(tape(point)) / steepest for dual, tape in self._dual_cones]
            return float(np.nan_to_num(join(errors), nan=np.inf, posinf=np.inf).max())

    def imbalance(self, point: Point) -> tuple[Array, Array]:
        """The Lagrangian's gradient, and the size of the terms of each entry."""
        (below, above), count, u = self.level.bounded, self.level.inequalities.size, point[self.level.u]
        _, residual, terms = self._stationarity(point)
        for entries, of_bounds in ((below, -u[count : count + len(below)]), (above, u[count + len(below) :])):
            residual[entries] += of_bounds
            terms[entries] += np.abs(of_bounds)
        return residual, terms

    def _stationarity(self, point: Point) -> tuple[Array, Array, Array]:
        """The objective's gradient; the Lagrangian's without the bounds; and the sizes of the latter's terms."""
        level, slope = self.level, self.slope(point)
        normals = self.program.jacobian_at(point[level.symbol], self.program.parameter_vector(point)).T
        multipliers = join([point[level.u][: level.inequalities.size], point[level.v], -point[level.w]])
        return slope, slope + normals @ multipliers, np.abs(slope) + abs(normals) @ np.abs(multipliers)

    def overlooked_cost(self, point: Point, box: Box) -> str | None:
        """Names a variable whose small cost, which nothing balances, is worth something over its wide range."""
        y, width = point[self.level.symbol], box[1] - box[0]
        wide = np.isfinite(width) & (width > _WIDE)
        if not (wide.any() and (wide := wide & ~self.level.curved).any()):
            return None
        slope, residual, terms = self._stationarity(point)
        unbalanced = wide & (np.abs(residual) > terms / 2) & (residual * slope > 0) & ~self.has_moving_cost
        room = np.where(residual > 0, y - box[0], box[1] - y)
        for index in np.flatnonzero(unbalanced):
            if room[index] > _WIDE and abs(residual[index]) * room[index] > _WORTH:
                return f"the cost of {self.level.symbol.label(int(index))} is too small beside the others"
        return None

    def ignores_small_cost(self, point: Point, response: Point, box: Box) -> bool:
        """Whether the point leaves a row that holds an optimal response against a cost too small for the gap to show.

        Only a variable with a wide range counts, as in `overlooked_cost`. Elsewhere such a cost is a tie.
        """
        is_small = self._has_small_cost & (box[1] - box[0] > _WIDE)
        if not is_small.any():
            return False
        level, at = self.level, point | response
        normals = abs(Tape(level.g).slopes([level.symbol])[:, is_small])
        shares = normals.multiply(at[level.u][:, None]).multiply(1 / self.imbalance(at)[1][is_small]).tocoo()
        return bool((level.slack(point)[shares.row[shares.data > _HOLDING]] > _LEFT).any())

    @cached_property
    def _has_small_cost(self) -> Array:
        costs = np.abs(Tape(self.level.objective).slopes([self.level.symbol]).toarray()[0])
        return (costs > 0) & (costs < _SMALL_COST) & ~self.has_moving_cost

    @cached_property
    def has_moving_cost(self) -> Array:
        """A cost that x sets can be left small by a tie, and is then only rounding."""
        tape = Tape(self.level.objective)
        return tape.entries(self.level.symbol, tape.feeding(np.arange(tape.first_term, tape.width)))

    def fit(self, point: Point, known: Point) -> Point:
        """The multipliers that best fit the point's y, given the entries of `known` that are not NaN."""
        level = self.level
        symbols = [level.u, level.v, level.w]
        slack = np.nan_to_num(level.slack(point))
        lower, upper = np.zeros(level.u.size), np.where(slack < FAR, np.inf, 0.0)
        boxes: list[tuple[Array | float, Array | float]] = [(lower, upper), (-np.inf, np.inf), (-np.inf, np.inf)]
        variables = [
            Variables.of(s, *(np.where(np.isnan(known[s]), side, known[s]) for side in box))
            for s, box in zip(symbols, boxes, strict=True)
        ]
        products = level.u.expression * np.where(slack < FAR, np.maximum(slack - CANCELLATION, 0.0), 0.0)
        stationarity = gradient(lagrangian(level), level.symbol)
        errors = stack([stationarity, products, level.w.expression.dot(level.cone_entries)])
        worst = Symbol.vector("error", 1)
        rows = Constraints("errors", stack([errors, -errors]) - worst.expression)
        given = {symbol: value for symbol, value in point.items() if symbol not in symbols}
        cones = tuple(dual for dual, _ in self._dual_cones)
        program = Program("multipliers", worst.expression, (*variables, Variables.of(worst)), (rows,), cones, (), given)
        answer = CheckingSolver(program, "clarabel" if cones else "highs").solve(tolerance=FINE)
        fitted = {} if answer.point is None else program.unpack(answer.point)
        fitted = {symbol: fitted.get(symbol, np.nan_to_num(known[symbol])) for symbol in symbols}
        # The LP spreads its error, and so leaves traces on slack rows.
        traces = np.isnan(known[level.u]) & (fitted[level.u] < np.minimum(slack, max(2 * answer.value, CANCELLATION)))
        tidied = fitted | {level.u: np.where(traces, 0.0, fitted[level.u])}
        return min(tidied, fitted, key=lambda candidate: self.error(point | candidate))

    @cached_property
    def _dual_cones(self) -> list[tuple[Cones, Tape]]:
        duals = [cones.dual("", w) for cones, w in zip(self.level.cones, self.level.cone_multipliers(), strict=True)]
        return [(dual, Tape(dual.expression)) for dual in duals]


def multipliers(level: Level, answer: Solution) -> Point:
    """The level's u, v and w, from a solution whose first rows and variables are the level's own."""
    count = level.inequalities.size + level.equalities.size + level.cone_entries.size
    of_rows = np.zeros(count) if answer.multipliers is None else answer.multipliers[:count]
    of_bounds = np.zeros(level.symbol.size) if answer.bound_multipliers is None else answer.bound_multipliers
    _, u, v, w = level.parts(np.append(0.0, of_rows))
    u = join([u, -of_bounds[level.bounded[0]], of_bounds[level.bounded[1]]])
    return {level.u: np.maximum(u, 0.0), level.v: v, level.w: -w}
