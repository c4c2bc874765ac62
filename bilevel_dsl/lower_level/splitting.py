"""Operator splitting (ADMM, as in Stellato et al., 2020) for a large quadratic follower, to find its active set.

Newton's method stalls where many active rows are dependent, as in total variation, and an interior-point method cannot
start from the last response. This can, and one factorisation serves all its steps for as long as x moves no matrix.
Its answer is rough, and only ever a start for Newton's method.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import qdldl
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import Level
from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.ir.expression import Array, Box, Point, join
from bilevel_dsl.ir.program import Matrices, Program

# A rough response is offered after each of these numbers of further steps.
_ROUNDS = (60, 100, 200)
# The weight on a row of unit length, in mean curvatures of the cost. An equation's is the second times more.
_WEIGHT, _OF_EQUATIONS = 20.0, 1e3
# The share of the mean curvature that is added to each, so that the matrix can be factorised without pivoting.
_PROXIMAL = 1e-6
# Each step goes this far beyond its target. Anything below two converges.
_RELAXATION = 1.8


@dataclass(frozen=True)
class _Folded:
    """Minimise `y'(hessian)y / 2 + cost'y`, plus the most that multipliers in their `box` make of `rows @ y + offset`.

    That box is half a line for an inequality, a whole one for an equation, and an interval for a kink.
    """

    hessian: sp.csc_array
    cost: Array
    rows: sp.csr_array
    offset: Array
    box: Box


class _Folding:
    """A variable that is paid for and only has two lower limits is the larger of them: one row with a kink.

    The rows are the level's `g`, and then its equations. `first` and `second` are those of each folded variable.
    """

    def __init__(self, level: Level, data: Matrices) -> None:
        (below, above), count = level.bounded, level.inequalities.size
        own, unit = sp.csr_array(data.matrix), sp.eye_array(level.symbol.size, format="csr")
        rows = sp.vstack([own[:count], -unit[below], unit[above], own[count:]], format="csr")
        bounds = level.variables.lower[below], -level.variables.upper[above]
        offset = join([data.offset[:count], *bounds, data.offset[count:]])
        self._is_equation = np.arange(len(offset)) >= level.u.size
        pushes = sp.csc_array(sp.diags_array(1.0 * ~self._is_equation) @ (rows < 0))
        pushes.eliminate_zeros()
        is_folded = (np.diff(sp.csc_array(rows).indptr) == 2) & (np.diff(pushes.indptr) == 2)
        is_folded &= ~level.curved & (data.cost >= 0)
        is_folded &= pushes.T @ (pushes @ (1.0 * is_folded) > 1) == 0
        self._is_folded, pairs = is_folded, pushes[:, is_folded].indices.reshape(-1, 2)
        self._first, self._second = pairs.T
        self._plain = np.flatnonzero(np.bincount(pairs.ravel(), minlength=len(offset)) == 0)
        self._scale = np.ones(len(offset))
        self._scale[pairs.ravel()] = -1 / (rows @ (1.0 * is_folded))[pairs.ravel()]
        self._lines, self._offset = sp.diags_array(self._scale) @ rows[:, ~is_folded], self._scale * offset
        self._paid = data.cost[is_folded]
        self.problem = self._folded(data)

    def _folded(self, data: Matrices) -> _Folded:
        lines, offset, kept = self._lines, self._offset, ~self._is_folded
        first, second, plain = self._first, self._second, self._plain
        low = join([np.where(self._is_equation[plain], -np.inf, 0.0), np.zeros(len(first))])
        return _Folded(
            sp.csc_array(data.hessian[kept][:, kept]),
            data.cost[kept] + self._paid @ lines[first],
            sp.vstack([lines[plain], lines[second] - lines[first]], format="csr"),
            join([offset[plain], offset[second] - offset[first]]),
            (low, join([np.full(len(plain), np.inf), self._paid])),
        )

    def unfolded(self, y: Array, multipliers: Array) -> tuple[Array, Array]:
        whole, lines = np.zeros(len(self._is_folded)), self._lines @ y + self._offset
        whole[~self._is_folded], whole[self._is_folded] = y, np.maximum(lines[self._first], lines[self._second])
        of_rows = np.zeros(len(lines))
        of_rows[self._plain], of_rows[self._second] = np.split(multipliers, [len(self._plain)])
        of_rows[self._first] = self._paid - of_rows[self._second]
        return whole, of_rows * self._scale


class Splitting:
    """`program` is the level on its own. Each run goes on from where the last one ended."""

    def __init__(self, level: Level, program: Program) -> None:
        self._level, self._program = level, program
        self._problem: _Folded | None = None
        self._y = self._values = self._multipliers = self._weights = np.zeros(0)
        self._proximal = 0.0
        self._factors: qdldl.Solver

    def rough_responses(self, point: Point, deadline: Deadline) -> Iterator[Point]:
        """Better and better ones, at the point's x."""
        level = self._level
        folding = _Folding(level, self._program.matrices(self._program.parameter_vector(point)))
        if not self._prepare(folding.problem):
            return
        for steps in _ROUNDS:
            for _ in range(steps):
                if deadline.passed:
                    return
                self._step(folding.problem)
            y, multipliers = folding.unfolded(self._y, self._multipliers)
            yield {level.symbol: y, level.u: multipliers[: level.u.size], level.v: multipliers[level.u.size :]}

    def _prepare(self, new: _Folded) -> bool:
        """False if the matrix cannot be factorised."""
        old, self._problem = self._problem, None
        if old is None or old.rows.shape != new.rows.shape or not np.isfinite(self._y).all():
            self._y, (self._values, self._multipliers) = np.zeros(len(new.cost)), np.zeros((2, len(new.offset)))
            old = None
        else:  # A kink's multiplier keeps its place in its interval.
            is_kink = (old.box[1] > 0) & (old.box[1] < np.inf) & (new.box[1] < np.inf)
            self._multipliers[is_kink] *= new.box[1][is_kink] / old.box[1][is_kink]
        is_same = old is not None and not (old.hessian != new.hessian).nnz and not (old.rows != new.rows).nnz
        if is_same or self._factorise(new):
            self._problem = new
        return self._problem is not None

    def _factorise(self, problem: _Folded) -> bool:
        curvatures, lengths = problem.hessian.diagonal(), problem.rows.power(2).sum(axis=1)
        if not (np.isfinite(curvatures.sum() + lengths.sum()) and curvatures.any()):
            return False
        mean = curvatures[curvatures > 0].mean()
        self._weights = _WEIGHT * mean / np.where(lengths > 0, lengths, 1.0)
        self._weights[problem.box[0] == -np.inf] *= _OF_EQUATIONS
        self._proximal = _PROXIMAL * mean
        top = sp.triu(problem.hessian) + self._proximal * sp.eye_array(len(curvatures))
        upper = sp.block_array([[top, problem.rows.T], [None, sp.diags_array(-1 / self._weights)]])
        try:
            self._factors = qdldl.Solver(sp.csc_matrix(upper), upper=True)
        except (RuntimeError, ValueError):  # A zero pivot.
            return False
        return True

    def _step(self, problem: _Folded) -> None:
        """`_values` stand for the rows' values, and agree with them in the end."""
        weights, last = self._weights, self._multipliers
        right = [self._proximal * self._y - problem.cost, self._values - problem.offset - last / weights]
        y, pulls = np.split(self._factors.solve(np.concatenate(right)), [len(self._y)])
        self._y += _RELAXATION * (y - self._y)
        wanted = last + _RELAXATION * (pulls - last) + weights * self._values
        self._multipliers = np.clip(wanted, *problem.box)
        self._values = (wanted - self._multipliers) / weights
