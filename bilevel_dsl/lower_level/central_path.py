"""The central path: the response of convex followers whose costs are regularised by a logarithmic barrier.

With the weight mu, each follower minimises f - mu sum log(-g) subject to h = 0. The KKT conditions of that are

    grad f + J' lambda = 0,    g + s = 0,    h = 0,    s u = mu,    with s, u > 0 and lambda = (u, v).

Their solution is smooth in x, in y and in the multipliers alike, even where the exact response jumps or ties. As mu
falls it tends to an exact response. It is found by the primal-dual interior-point method, from the last solution. A
cone counts as the rows that describe it, so it must not be semidefinite. Nothing here is exact, or is evidence.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import Level, StandardForm, plain_level
from bilevel_dsl.ir.expression import Array, Point, Symbol, join, stack
from bilevel_dsl.ir.program import Variables
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tolerances import SOLVER_SLACK
from bilevel_dsl.lower_level.expansion import Expansion, Functions
from bilevel_dsl.lower_level.linear_algebra import Operator, entries_of, factorised, together

# Quadratic terms of this relative weight on y and on the multipliers keep the matrix regular, and the solution
# finite where the feasible set has no interior or no bound.
_PROXIMAL = 1e-7
# A multiplier of this many times the typical one is that of a row which cannot hold.
_DIVERGED = 1e5
# A step goes this share of the way to where a slack or a multiplier would vanish.
_TO_BOUNDARY = 0.99
# The method ends with a whole step that changes no slack or multiplier by more than this share. It leaves the square.
_CONVERGED = 0.05
# The most steps, and how often one is halved to stay in the functions' domains.
_STEPS, _HALVINGS = 60, 20
# A first iterate lies this far inside the bounds, as a share of a narrow range.
_INSIDE = 0.1


@dataclass(frozen=True)
class _Iterate:
    """The inequalities come first among the `multipliers`, and each has a slack."""

    y: Array
    slacks: Array
    multipliers: Array


class CentralPath:
    """It stands in for a `ResponseMap`. The caller sets `weight`."""

    def __init__(self, form: StandardForm) -> None:
        self.weight, self._form = 1.0, form
        self._functions = Functions.of_game(replace(form, followers=tuple(map(_in_rows, form.followers))))
        work.charge(work.PREPARATION, self._functions.program.tape.entry_count)
        self._count = int(self._functions.is_inequality.sum())
        self._last: _Iterate | None = None
        self._multiplier = self._slack = 1.0

    def calibrate(self, response: Point | None) -> float:
        """Takes its units from an exact response, and returns a weight at which the barrier matches the cost.

        That is a typical multiplier times a typical slack. A far bound says nothing of how far y moves, so no slack
        counts for more than the largest y.
        """
        if response is None:
            return 1.0
        form = self._form
        reach = np.abs(join(response[level.symbol] for level in form.followers)).max()
        sides = join(response[level.u] for level in form.followers), np.minimum(form.slacks(response), reach or 1.0)
        self._multiplier, self._slack = map(_typical, sides)
        self._last = None
        return self._multiplier * self._slack

    @property
    def _proximal(self) -> tuple[float, float]:
        """The weights of the quadratic terms on y and on the multipliers."""
        return _PROXIMAL * self._multiplier / self._slack, _PROXIMAL * self._slack / self._multiplier

    @np.errstate(all="ignore")
    def respond(self, point: Point, deadline: Deadline) -> Point | None:
        """The point with the regularised responses at its x, or None if none were found."""
        found = self._last and self._centred(self._last, point, deadline)
        found = found or self._centred(self._first(point), point, deadline)
        if found is None or np.abs(found.multipliers).max(initial=0.0) > _DIVERGED * self._multiplier:
            return None
        self._last = found
        answered = self._functions.point(found.y, found.multipliers, np.zeros((2, len(found.y))))
        for level, rows in zip(self._form.followers, self._functions.levels, strict=True):
            point = point | {level.symbol: answered[level.symbol], level.v: answered[rows.v]}
            point[level.u] = answered[rows.u][: level.u.size]
        return point

    @np.errstate(all="ignore")
    def jacobian(self, point: Point, weights: dict[Symbol, sp.csr_array], count: int, deadline: Deadline) -> Array:
        """By the first `count` entries of x, of each row of `weights` times the last responses and multipliers."""
        assert self._last is not None
        last, pairs = self._last, list(zip(self._form.followers, self._functions.levels, strict=True))
        on_y, on_u, on_v = ([weights[getattr(level, name)] for level, _ in pairs] for name in ("symbol", "u", "v"))
        on_u = [part @ sp.eye_array(old.u.size, new.u.size) for part, (old, new) in zip(on_u, pairs, strict=True)]
        whole = sp.hstack([*on_y, *on_u, *on_v], format="csr")
        jacobian, at = np.zeros((whole.shape[0], count)), self._functions.at(last.y, point)
        if solve := self._inverse(at, last, deadline, adjoint=True):
            for row in np.flatnonzero(np.diff(whole.indptr)):
                on_gradient, on_rows = np.split(-solve(whole[[row]].toarray()[0]), [len(last.y)])
                slopes = at.gradient_by_parameters(last.multipliers, on_gradient, on_rows)
                jacobian[row] = slopes[self._form.leader.symbol][:count]
        return jacobian

    def _first(self, point: Point) -> _Iterate:
        """Inside the bounds, and with unequal entries, since a norm has no slope at zero."""
        lower, upper = (join(getattr(f.variables, side) for f in self._form.followers) for side in ("lower", "upper"))
        margin = _INSIDE * np.minimum(upper - lower, 1.0)
        y = join(point[level.symbol] for level in self._form.followers)
        y = np.clip(y + margin * np.linspace(0, 1, len(y) + 1)[1:], lower + margin, upper - margin)
        rows = self._functions.at(y, point).rows
        slacks = np.where(rows < 0, -rows, self._slack)[: self._count]
        return _Iterate(y, slacks, np.pad(np.full(self._count, self._multiplier), (0, len(rows) - self._count)))

    def _centred(self, iterate: _Iterate, point: Point, deadline: Deadline) -> _Iterate | None:
        """Newton's method. Each independent block has its own step lengths, so that none waits for another."""
        (of_y, of_row), count = self._functions.blocks, self._count
        at = self._functions.at(iterate.y, point)
        for _ in range(_STEPS):
            y, slacks, multipliers = iterate.y, iterate.slacks, iterate.multipliers
            u = multipliers[:count]
            if deadline.passed or (solve := self._inverse(at, iterate, deadline)) is None:
                return None
            rows = at.rows - self._proximal[1] * multipliers
            rows[:count] += self.weight / u
            dy, change = np.split(-solve(join([at.gradient(multipliers) + self._proximal[0] * y, rows])), [len(y)])
            of_u = change[:count] / u
            of_slacks = self.weight / (slacks * u) - 1 - of_u
            primal, dual = self._lengths(of_slacks), self._lengths(of_u)
            for _ in range(_HALVINGS):
                at = self._functions.at(y + primal[of_y] * dy, point)
                if np.isfinite(at.rows).all() and np.isfinite(at.gradient(multipliers)).all():
                    break
                primal = primal / 2
            slacks = slacks * (1 + primal[of_row[:count]] * of_slacks)
            iterate = _Iterate(at.y, slacks, multipliers + dual[of_row] * change)
            if np.abs(join([of_slacks, of_u, dy / at.sizes])).max() <= _CONVERGED:
                return iterate
        return None

    def _lengths(self, shares: Array) -> Array:
        """For each block, the longest step up to one that keeps positive what changes by these shares."""
        steepest = np.full(1 + join(self._functions.blocks).max(), _TO_BOUNDARY)
        np.maximum.at(steepest, self._functions.blocks[1][: self._count], -shares)
        return _TO_BOUNDARY / steepest

    def _inverse(self, at: Expansion, iterate: _Iterate, deadline: Deadline, adjoint: bool = False) -> Operator | None:
        """Of the conditions' Jacobian by y and the multipliers, once the slacks are eliminated."""
        functions, size, is_game = self._functions, len(at.y), self._form.is_game
        hessian = functions.form_rows.T @ functions.curvature(at, iterate.multipliers) @ functions.form_rows
        normals = at.jacobian.matrix
        values, rows, columns = entries_of(normals, size)
        if is_game:
            of_gradient, of_rows = at.by_parameters(iterate.multipliers, list(functions.copies.values()))
            hessian, normals = hessian + of_gradient, normals + of_rows
        diagonal = join([np.full(size, self._proximal[0]), np.full(len(at.rows), -self._proximal[1])])
        diagonal[size : size + self._count] -= iterate.slacks / iterate.multipliers[: self._count]
        places = np.arange(len(diagonal))
        parts = entries_of(sp.csr_array(hessian)), entries_of(normals, size), (values, columns, rows)
        values, rows, columns = together(*parts, (diagonal, places, places))
        entries = (values, columns, rows) if adjoint else (values, rows, columns)
        inverse = factorised(entries, len(diagonal), not is_game, False, deadline)
        return inverse.solve if inverse else None


def _typical(values: Array) -> float:
    """The mean of those that are not zero, if there are any."""
    positive = values[values > SOLVER_SLACK]
    return float(positive.mean()) if len(positive) else 1.0


def _in_rows(level: Level) -> Level:
    """The same follower with its bounds and cones among the inequalities."""
    rows = stack([level.g, *(block.gauge_rows() for block in level.cones)])
    return plain_level(level.name, Variables.of(level.symbol), level.objective, rows, level.equalities)
