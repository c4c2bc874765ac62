"""Simplicial decomposition (von Hohenbalken, Mathematical Programming, 1977), with one simplex for each block.

It minimises a convex c'y + smooth(A y) over a product of polytopes that x does not move, where A has few rows. That
is traffic by origin, or any multicommodity flow with congestion. Each block is a convex combination of vertices.
Newton's method sets their shares, and one LP at the gradient finds a better vertex for each block. When it finds
none, the point is optimal, and the LP's multipliers are the follower's.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import Level
from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.components import components
from bilevel_dsl.ir.expression import Array, Point, join, stack
from bilevel_dsl.ir.intervals import row_ranges
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.registry import CheckingSolver
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.sweeps import Swept
from bilevel_dsl.ir.tape import Tape, keep_entries
from bilevel_dsl.ir.tolerances import MACHINE_ROUNDING
from bilevel_dsl.lower_level.conditions import multipliers
from bilevel_dsl.lower_level.tolerances import FINE
from bilevel_dsl.lower_level.working_sets.dense_step import LARGEST, Solve, armijo_length, bounded_step, factorised

# The most pricing LPs for one response.
_ROUNDS = 600
# A block's combination may cost this much more than its best vertex, in units of the gradient. It bounds the KKT error.
_GAP = 3e-9


@dataclass(frozen=True)
class Combination:
    """`vertices` has a row for each, and `forms` its A y."""

    vertices: sp.csr_array
    forms: Array
    block: Array
    shares: Array

    def only(self, is_kept: Array) -> Combination:
        return Combination(self.vertices[is_kept], self.forms[is_kept], self.block[is_kept], self.shares[is_kept])


def has_fixed_polyhedron(level: Level) -> bool:
    rows = Tape(stack([level.inequalities, level.equalities]))
    return not level.cones and not rows.layers and rows.symbols.keys() == {level.symbol}


def _definitions(level: Level, program: Program) -> tuple[Array, sp.csr_array, Array, sp.csr_array]:
    """A total over the blocks, such as a link's volume, would join them, unless each block brings its share of it.

    Returns which variables are such; y as `extension @ y + origin`, which reads only the others; and the other rows.
    """
    rows, constants = program.sweeps.linear[1:], join([level.inequalities.constant, level.equalities.constant])
    columns = sp.csc_array(rows)
    totals = np.flatnonzero((np.diff(columns.indptr) == 1) & level.curved)
    row, slope = columns.indices[columns.indptr[totals]], columns.data[columns.indptr[totals]]
    others = sp.csr_array(rows[row].multiply(-1 / slope[:, None]))
    others = keep_entries(others, ~np.isin(others.indices, totals))
    offsets, (lower, upper) = -constants[row] / slope, program.bounds
    low, high = (side + offsets for side in row_ranges(others, program.bounds))
    is_total = (row >= level.inequalities.size) & (np.bincount(row)[row] == 1) & (np.diff(others.indptr) > 0)
    is_total &= (low >= lower[totals]) & (high <= upper[totals])
    is_defined = np.isin(np.arange(program.size), totals[is_total])
    places = sp.eye_array(program.size, format="csc")[:, totals[is_total]]
    extension = sp.csr_array(sp.diags_array(1.0 * ~is_defined) + places @ others[is_total])
    kept = np.setdiff1d(np.arange(len(constants)), row[is_total])
    return is_defined, extension, places @ offsets[is_total], rows[kept]


class SimplicialDecomposition:
    """`program` is the level on its independent."""

    def __init__(self, level: Level, program: Program) -> None:
        self._level, self._program, self._sweeps = level, program, program.sweeps
        self._cost = self._sweeps.linear[:1].toarray()[0]
        is_defined, self._extension, self._origin, rows = _definitions(level, program)
        independent = np.flatnonzero(~is_defined)
        block = np.unique(components(abs(rows[:, independent])).of_variable, return_inverse=True)[1]
        self._members = sp.csr_array((np.ones(len(independent)), (block, independent)), (block.max() + 1, program.size))
        flat = replace(program, objective=level.symbol.expression.dot(self._cost), parameters={})
        self._pricing = CheckingSolver(flat, "highs")
        self._last: Combination | None = None

    def afresh(self) -> SimplicialDecomposition:
        other = copy(self)
        other._last = None
        return other

    @np.errstate(all="ignore")
    def solve(self, point: Point, deadline: Deadline) -> Point | None:
        p, forms, current = self._program.parameter_vector(point), self._sweeps.forms, self._last
        s = forms @ np.clip(0.0, *self._program.bounds) if current is None else current.shares @ current.forms
        for _ in range(_ROUNDS):
            swept = self._sweeps.at(s, p)
            gradient = self._cost + forms.transposed_product(swept.slope)
            priced = self._pricing.solve(cost=gradient, tolerance=FINE, **deadline.settings)
            if priced.outcome != Outcome.SOLVED or priced.point is None:
                return None
            least = self._members @ ((gradient @ self._extension) * priced.point)
            least[0] += gradient @ self._origin
            allowed = _GAP * max(1.0, np.abs(gradient).max())
            known = np.full(len(least), np.inf)
            if current is not None:
                costs = current.vertices @ gradient
                if np.bincount(current.block, current.shares * (costs - least[current.block])).max() <= allowed:
                    self._last = current
                    return {self._level.symbol: current.shares @ current.vertices} | multipliers(self._level, priced)
                np.minimum.at(known, current.block, costs)
            grown = self._with(current, priced.point, np.flatnonzero(least < known - allowed / 2))
            try:
                current = self._step(grown, swept, p) if current else grown
            except np.linalg.LinAlgError:
                return None
            if current is None or len(current.shares) > LARGEST:
                return None
            s = current.shares @ current.forms
        return None

    def _with(self, combination: Combination | None, y: Array, blocks: Array) -> Combination:
        vertices = sp.csr_array(self._members[blocks].multiply(y)) @ self._extension.T
        is_first = sp.csr_array(1.0 * (blocks[:, None] == 0))  # The first block brings the constants.
        vertices = sp.csr_array(vertices + is_first @ sp.csr_array(self._origin[None]))
        vertices.eliminate_zeros()
        forms = self._sweeps.forms.of_rows(vertices)
        if combination is None:
            return Combination(vertices, forms, blocks, np.ones(len(blocks)))
        shares = np.pad(combination.shares, (0, len(blocks)))
        together = sp.vstack([combination.vertices, vertices], format="csr"), np.vstack([combination.forms, forms])
        return Combination(*together, join([combination.block, blocks]), shares)

    def _model(self, combination: Combination, swept: Swept) -> tuple[Array, Array, Solve]:
        """Each vertex's forms less its block's mean, which is what a change of shares moves; the blocks; a factor."""
        sums = 1.0 * (combination.block == np.arange(self._members.shape[0])[:, None])
        moves = combination.forms - ((sums * combination.shares) @ combination.forms)[combination.block]
        hessian = moves @ (swept.curvature @ moves.T)
        return moves, sums, factorised(hessian + hessian.diagonal().mean() * sums.T @ sums)

    def _step(self, combination: Combination, swept: Swept, p: Array) -> Combination | None:
        moves, sums, solve = self._model(combination, swept)
        costs, shares = combination.vertices @ self._cost, combination.shares
        linear_cost, costs = shares @ costs, costs - (sums @ (shares * costs))[combination.block]
        slope = costs + moves @ swept.slope
        step = bounded_step(solve, slope, (-shares, np.full(len(shares), np.inf)), sums)
        s, move = shares @ combination.forms, step @ moves

        def value_at(share: float) -> float:
            return self._sweeps.at(s + share * move, p).value + linear_cost + share * (costs @ step)

        if not (share := armijo_length(value_at, swept.value + linear_cost, slope @ step)):
            return None
        shares = shares + share * step
        is_used = shares > MACHINE_ROUNDING  # Even so small a share would count as a use of its vertex.
        return replace(combination, shares=shares / (sums @ shares)[combination.block]).only(is_used)
