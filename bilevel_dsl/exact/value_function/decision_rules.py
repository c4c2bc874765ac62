"""Affine decision rules y = r(x), made from a follower's response at one x so that they stay feasible at many.

Any rule gives a valid cut; see `cuts.py`. The choice of rule decides only how much the cut removes.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from bilevel_dsl.compiler.standard_form import Level, StandardForm
from bilevel_dsl.exact.value_function.cuts import Cut, CutBuilder
from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.best_solver import BestSolver
from bilevel_dsl.ir.expression import Array, Expression, Point, Symbol, join, lift, stack
from bilevel_dsl.ir.intervals import Boxes
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.ir.tolerances import LP_ACCURACY, TREE_FEASIBILITY, WHOLE

# A rule that keeps rows active costs a least-squares solve for each entry of x in them, so it follows only this many:
# those in the most rows.
_MOST_TRACKED = 200
# A slope below this is the error of that solve.
_NEGLIGIBLE_SLOPE = 1e-11


class DecisionRules:
    """For one follower. `form` has no parameters."""

    def __init__(self, form: StandardForm, level: Level, boxes: Boxes, nlp: str) -> None:
        self._level, self._nlp = level, nlp
        self._builder = CutBuilder(form, level, boxes)
        self._rows = Tape(self._builder.rows)
        self._x = stack(symbol.expression for symbol in self._builder.given)
        others = [other.variables for other in form.levels if other is not level]
        self._binary = join(block.integer & (block.lower == 0) & (block.upper == 1) for block in others) > 0
        self._affine = self._rows.degrees([level.symbol, *self._builder.given]) <= 1
        self._on_y, self._on_x = self._rows.slopes([level.symbol]), self._rows.slopes(self._builder.given)

    def cuts(self, point: Point, response: Array, deadline: Deadline) -> list[Cut]:
        """Cuts that remove the point, at whose x the response is better than its own y."""
        at = {**point, self._level.symbol: response}

        def separating(*rules: Expression | None) -> list[Cut]:
            made = [self._builder.cut(rule) for rule in rules if rule is not None]
            return [cut for cut in made if cut and cut.separates(point)]

        found = separating(self._interdicted(at) or lift(response), self._tracking(at, stack([])))
        found = found or separating(self._interior(point, at, deadline))
        last = None if found else self._builder.no_good(response, point)
        return [last] if last and last.separates(point) else found

    def following(self, at: Point) -> Expression | None:
        """A rule that is the point's response at its x, and that stays feasible for some way around."""
        return self._interdicted(at) or self._tracking(at, self._level.cone_entries)

    def _position(self, point: Point) -> Array:
        return join(point[symbol] for symbol in self._builder.given)

    def _interdicted(self, at: Point) -> Expression | None:
        """Each entry that a binary variable can cap falls to that cap when the binary flips.

        This gives the interdiction cuts of Fischetti, Ljubić, Monaci and Sinnl (2019).
        """
        caps = np.flatnonzero(self._affine & (np.diff(self._on_y.indptr) == 1) & (np.diff(self._on_x.indptr) == 1))
        on_y, on_x = self._on_y[caps], self._on_x[caps]
        y, x = at[self._level.symbol], self._position(at)
        excess = self._rows(at)[caps] + on_x.data * (1 - 2 * x[on_x.indices])
        capped = np.flatnonzero(self._binary[on_x.indices] & (excess > LP_ACCURACY))
        capped = capped[np.unique(on_y.indices[capped], return_index=True)[1]]
        if not len(capped):
            return None
        entries, switches = on_y.indices[capped], on_x.indices[capped]
        step = excess[capped] / np.abs(on_y.data[capped])
        step = np.where(self._level.variables.integer[entries], np.ceil(step - WHOLE), step)
        step *= -np.sign(on_y.data[capped])
        flipped = (self._x[switches] - x[switches]) * (1 - 2 * x[switches])
        return y + (flipped * step).scatter(entries, len(y))

    def _tracking(self, at: Point, held: Expression) -> Expression | None:
        """The continuous entries move with x so that the active affine rows, and the `held` ones, keep their values."""
        level = self._level
        active = self._affine & (self._rows(at) > -TREE_FEASIBILITY)
        free = ~level.variables.integer & (np.arange(level.symbol.size) < level.visible)
        on_y = sp.vstack([self._on_y[active], Tape(held).slopes([level.symbol])], format="csr")[:, free]
        on_x = sp.vstack([self._on_x[active], Tape(held).slopes(self._builder.given)], format="csc")
        moving = np.flatnonzero(np.diff(on_x.indptr))
        moving = np.sort(moving[np.argsort(-np.diff(on_x.indptr)[moving], kind="stable")[:_MOST_TRACKED]])
        if not (on_y.nnz and len(moving)):
            return None
        slopes = np.zeros((level.symbol.size, len(moving)))
        for index, column in enumerate(moving):
            slopes[free, index] = lsqr(on_y, -on_x[:, [column]].toarray().ravel(), atol=1e-15, btol=1e-15)[0]
        slopes[np.abs(slopes) < _NEGLIGIBLE_SLOPE] = 0.0
        return at[level.symbol] + (self._x - self._position(at))[moving].transform(slopes)

    def _interior(self, point: Point, at: Point, deadline: Deadline) -> Expression | None:
        """A response that gives up a third of its lead to be well inside the rows that depend on x."""
        level, y = self._level, at[self._level.symbol]
        if level.variables.integer.all():
            return None
        solver, target = self._deepest
        value = (2 * level.tape(at)[0] + level.tape(point)[0]) / 3
        lower, upper = (side.copy() for side in solver.program.bounds)
        whole = np.flatnonzero(level.variables.integer)
        lower[whole] = upper[whole] = y[whole]
        answer = solver.solve(
            {**at, target: np.array([value])}, bounds=(lower, upper), tolerance=1e-10, **deadline.settings
        )
        return lift(answer.point[: len(y)]) if answer.outcome == Outcome.SOLVED and answer.point is not None else None

    @cached_property
    def _deepest(self) -> tuple[BestSolver, Symbol]:
        level, depth, target = self._level, Symbol.vector("depth", 1), Symbol.vector("target", 1)
        linked = (Tape(level.inequalities).degrees(self._builder.given) > 0) * 1.0
        rows = stack([level.inequalities + depth.expression * linked, level.objective - target.expression])
        variables = (
            Variables.of(level.symbol, level.variables.lower, level.variables.upper),
            Variables.of(depth, 0.0, 1.0),
        )
        given = {symbol: np.zeros(symbol.size) for symbol in (*self._builder.given, target)}
        constraints = Constraints("inside", rows), level.constraints[1]
        program = Program("an interior response", -depth.expression, variables, constraints, level.cones, (), given)
        return BestSolver(program, self._nlp), target
