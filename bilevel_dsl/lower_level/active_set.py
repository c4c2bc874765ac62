"""Newton's method for one convex follower without cones, from the active set of its last response.

With the active rows c and the free variables y, each step solves

    [ H   J' ] [ dy ]     [ grad L ]
    [ J   0  ] [ du ] = - [ c      ],

and then rows that are violated join the active set, and those with a negative multiplier leave it. The matrix keeps
one sparsity pattern for all active sets, so it is ordered once, and factorised again only when its entries change.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from bilevel_dsl.compiler.standard_form import Level
from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.ir.expression import Array, Point, Symbol, join
from bilevel_dsl.ir.program import Program

# The KKT conditions hold when their residual is this share of the gradient. A sign that is wrong by so much is right.
_ACCURACY = 1e-10
# On the diagonal, this makes the matrix quasi-definite, and picks the shortest step where the solution is not unique.
# Its square must be well above rounding, since the factorisation does not pivot.
_REGULARISATION = 1e-6
# Rounds of iterative refinement, which take the regularisation out again.
_REFINEMENTS = 5
# The most steps, the most setbacks, and the most halvings of one step.
_STEPS, _SETBACKS, _HALVINGS = 40, 6, 8
# A step is a setback if it leaves no fewer rows to change than before, or none and this share of the residual.
_CONTRACTION = 0.9
# In haste, each step must halve the number of rows to change, down to this.
_FEW_CHANGES = 50


@dataclass(frozen=True)
class Iterate:
    """`multipliers` and `active` go by row. `side` is -1 for a variable held at its lower bound, and 1 at its upper."""

    y: Array
    multipliers: Array
    active: Array
    side: Array


@dataclass(frozen=True)
class _Residuals:
    """The Lagrangian's gradient without the bounds, the rows, their Jacobian's nonzeros, and the terms' size."""

    gradient: Array
    rows: Array
    jacobian: Array
    size: float

    def error(self, iterate: Iterate, order: float = np.inf) -> float:
        unmet = join([self.gradient[iterate.side == 0], self.rows[iterate.active], np.zeros(1)])
        return float(np.linalg.norm(unmet, order))


class ActiveSetNewton:
    """`program` is the level on its own. Where a better start is cheap, the method `is_hasty` to give up."""

    def __init__(self, level: Level, program: Program, is_hasty: bool = False) -> None:
        self._is_hasty = is_hasty
        self._level, self._program, self._source = level, program, program.derivatives
        self._is_equality = program.row_bounds[0] == 0
        self._is_quadratic = "nonlinear" not in program.features
        self._rows, self._columns = self._source.jacobian.pattern.tocoo().coords
        self._system = _System(self._source.curvature.pattern, self._source.jacobian.pattern)

    def start(self, point: Point) -> Iterate:
        """From an approximate response. A row is active if its multiplier outweighs its slack."""
        level, (below, above) = self._level, self._level.bounded
        count, tight = level.inequalities.size, point[level.u] > level.slack(point)
        side = np.zeros(level.symbol.size, dtype=int)
        side[below[tight[count : count + len(below)]]] = -1
        side[above[tight[count + len(below) :]]] = 1
        active = join([tight[:count], np.ones(level.v.size, dtype=bool)])
        return Iterate(point[level.symbol], join([point[level.u][:count], point[level.v]]), active, side)

    def response(self, iterate: Iterate, point: Point) -> Point:
        """The follower's variables and multipliers."""
        level, (below, above) = self._level, self._level.bounded
        rents = -self._residuals(iterate, self._program.parameter_vector(point)).gradient * np.abs(iterate.side)
        u, v = np.split(iterate.multipliers, [level.inequalities.size])
        return {level.symbol: iterate.y, level.u: np.maximum(join([u, -rents[below], rents[above]]), 0.0), level.v: v}

    def solve(self, iterate: Iterate, point: Point, deadline: Deadline) -> Iterate | None:
        """The exact response at the point's x, or None if the iteration does not get there."""
        p, fewest, setbacks = self._program.parameter_vector(point), np.inf, 0
        iterate = self._on_active_set(iterate)
        with np.errstate(all="ignore"):
            at = self._residuals(iterate, p)
            for _ in range(_STEPS):
                error = at.error(iterate)
                if not np.isfinite(error + at.size) or setbacks > _SETBACKS or deadline.passed:
                    return None
                if error > _ACCURACY * at.size:
                    iterate, at = self._step(iterate, p, at)
                iterate, changes = self._revised(iterate, at)
                if not changes and at.error(iterate) <= _ACCURACY * at.size < np.inf:
                    return iterate
                if self._is_hasty and changes > max(fewest / 2, _FEW_CHANGES):
                    return None
                setbacks += changes >= fewest or (not changes and at.error(iterate) > _CONTRACTION * error)
                fewest = min(fewest, changes or np.inf)
                at = self._residuals(iterate, p) if changes else at
        return None

    def pull_back(self, iterate: Iterate, point: Point, weights: Point) -> Point:
        """The gradient in the parameters of `weights` times the response, by one solve with the adjoint system."""
        level, (below, above) = self._level, self._level.bounded
        p, count = self._program.parameter_vector(point), level.inequalities.size
        jacobian = self._source.jacobian(iterate.y, p)[1]
        on_y, on_rows = weights[level.symbol], join([weights[level.u][:count], weights[level.v]])
        on_gradient = np.zeros(len(on_y))  # A bound's multiplier is an entry of the Lagrangian's gradient.
        on_gradient[below] += weights[level.u][count : count + len(below)] * (iterate.side[below] < 0)
        on_gradient[above] -= weights[level.u][count + len(below) :] * (iterate.side[above] > 0)
        if on_gradient.any():
            on_y = on_y + self._source.hessian_at(iterate.y, p, 1.0, iterate.multipliers) @ on_gradient
            on_rows = on_rows + self._source.jacobian.matrix(jacobian) @ on_gradient
        adjoint_y, adjoint_rows = self._solve_system(iterate, p, jacobian, on_y, on_rows)
        (slope,) = self._source.mixed(iterate.y, p, iterate.multipliers, on_gradient - adjoint_y, -adjoint_rows)
        return self._program.unpack_parameters(slope)

    def curvatures(self, iterate: Iterate, point: Point) -> Array:
        """Of the free variables, and infinite for the others."""
        hessian = self._source.hessian_at(iterate.y, self._program.parameter_vector(point), 1.0, iterate.multipliers)
        return np.where(iterate.side == 0, hessian.diagonal(), np.inf)

    def jacobian(self, iterate: Iterate, point: Point, weights: sp.csr_array, x: Symbol) -> Array | None:
        """In x, of many rows of weights on y and the multipliers. None if the KKT matrix cannot be factorised."""
        p = self._program.parameter_vector(point)
        hessian = self._source.curvature(iterate.y, p, 1.0, iterate.multipliers)
        kept = join([iterate.side == 0, iterate.active])
        solve = self._system.solver_for_many(hessian, self._source.jacobian(iterate.y, p)[1], kept)
        if solve is None:
            return None
        symbols, source = list(self._program.parameters), self._source.conditions_by_parameters
        start = sum(symbol.size for symbol in symbols[: symbols.index(x)])
        shifts = source.matrix(source(iterate.y, p, iterate.multipliers)[0])[:, start : start + x.size]
        if x.size <= weights.shape[0]:
            return -(weights @ solve(shifts.toarray()))
        return -(solve(weights.T.toarray()).T @ shifts)

    def _residuals(self, iterate: Iterate, p: Array) -> _Residuals:
        slope, (rows, jacobian) = self._source.gradient_at(iterate.y, p), self._source.jacobian(iterate.y, p)
        pull = np.bincount(self._columns, jacobian * iterate.multipliers[self._rows], len(slope))
        return _Residuals(slope + pull, rows, jacobian, max(1.0, np.abs(slope).max(), np.abs(iterate.y).max()))

    def _solve_system(self, at: Iterate, p: Array, jacobian: Array, top: Array, bottom: Array) -> list[Array]:
        hessian, kept = self._source.curvature(at.y, p, 1.0, at.multipliers), join([at.side == 0, at.active])
        return np.split(self._system.solve(hessian, jacobian, kept, join([top, bottom])), [len(top)])

    def _step(self, iterate: Iterate, p: Array, at: _Residuals) -> tuple[Iterate, _Residuals]:
        """A full step for a quadratic program. Otherwise it is halved until the residual falls."""
        move, change = self._solve_system(iterate, p, at.jacobian, -at.gradient, -at.rows)
        for length in 0.5 ** np.arange(_HALVINGS):
            trial = replace(iterate, y=iterate.y + length * move, multipliers=iterate.multipliers + length * change)
            there = self._residuals(trial, p)
            if self._is_quadratic or there.error(trial, order=2) <= at.error(iterate, order=2):
                break
        return trial, there

    def _revised(self, iterate: Iterate, at: _Residuals) -> tuple[Iterate, int]:
        """The iterate on the next active set, and the number of changes."""
        (lower, upper), zero, gradient, rows = self._program.bounds, _ACCURACY * at.size, at.gradient, at.rows
        active = self._is_equality | np.where(iterate.active, iterate.multipliers > -zero, rows > zero)
        beyond = (iterate.y > upper + zero).astype(int) - (iterate.y < lower - zero)
        side = np.where(iterate.side == 0, beyond, iterate.side * ((gradient * iterate.side < zero) | (lower == upper)))
        changes = int((active != iterate.active).sum() + (side != iterate.side).sum())
        return self._on_active_set(replace(iterate, active=active, side=side)), changes

    def _on_active_set(self, iterate: Iterate) -> Iterate:
        lower, upper = self._program.bounds
        y = np.where(iterate.side < 0, lower, np.where(iterate.side > 0, upper, np.clip(iterate.y, lower, upper)))
        return replace(iterate, y=y, multipliers=iterate.multipliers * iterate.active)


class _System:
    """The upper triangle of the KKT matrix. Unknowns that are not kept have only a diagonal entry."""

    def __init__(self, hessian: sp.csc_array, jacobian: sp.csc_array) -> None:
        size, height = hessian.shape[0], hessian.shape[0] + jacobian.shape[0]
        (top, left), (rows, columns), diagonal = hessian.tocoo().coords, jacobian.tocoo().coords, np.arange(height)
        self._rows, self._columns = join([top, columns, diagonal]), join([left, size + rows, diagonal])
        keys, self._places = np.unique(self._columns * height + self._rows, return_inverse=True)
        pointers = np.searchsorted(keys // height, np.arange(height + 1))
        self._upper = sp.csc_matrix((np.zeros(len(keys)), keys % height, pointers), shape=(height, height))
        self._lower = self._upper.T  # It shares the entries.
        self._diagonal, self._signs = pointers[1:] - 1, np.where(diagonal < size, 1.0, -1.0)
        self._factors: qdldl.Solver | None = None

    def _entries(self, hessian: Array, jacobian: Array, kept: Array) -> tuple[Array, Array]:
        """The nonzeros, and what was added to the diagonal."""
        shift = self._signs * np.where(kept, _REGULARISATION, 1.0)
        entries = np.where(kept[self._rows] & kept[self._columns], join([hessian, jacobian, shift]), 0.0)
        entries[-len(shift) :] = shift
        return np.bincount(self._places, entries), shift

    def solver_for_many(self, hessian: Array, jacobian: Array, kept: Array) -> Callable[[Array], Array] | None:
        """Takes a column for each right side. SuperLU solves for all at once, which QDLDL cannot."""
        data, shift = self._entries(hessian, jacobian, kept)
        upper = sp.csc_array((data, self._upper.indices, self._upper.indptr), self._upper.shape)
        whole = sp.csc_array(upper + upper.T - sp.diags_array(data[self._diagonal]))
        try:
            factors = splu(whole, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:
            return None

        def solve(right: Array) -> Array:
            right = right * kept[:, None]
            solution = factors.solve(right)
            return solution + factors.solve(right - whole @ solution + shift[:, None] * solution)

        return solve if np.isfinite(data).all() else None

    def solve(self, hessian: Array, jacobian: Array, kept: Array, right: Array) -> Array:
        data, shift = self._entries(hessian, jacobian, kept)
        if not np.isfinite(data).all() or not self._factorise(data):
            return np.full(len(right), np.nan)
        assert self._factors is not None
        right = np.where(kept, right, 0.0)
        solution, twice_counted = self._factors.solve(right), data[self._diagonal] + shift
        for _ in range(_REFINEMENTS):
            residual = right - self._upper @ solution - self._lower @ solution + twice_counted * solution
            if np.abs(residual).max() <= _ACCURACY / 100 * np.abs(right).max():
                break
            solution += self._factors.solve(residual)
        return solution

    def _factorise(self, data: Array) -> bool:
        if self._factors is not None and np.array_equal(data, self._upper.data):
            return True
        self._upper.data[:] = data
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(self._upper, upper=True)
            else:
                self._factors.update(self._upper, upper=True)
        except (RuntimeError, ValueError):  # A zero pivot.
            self._factors = None
        return self._factors is not None
