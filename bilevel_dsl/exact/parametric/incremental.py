"""The incremental model of a piecewise-linear function, for each block's solution path. It needs no big-M.

With points (t_k, s_k) on the path, and a share d_k from 0 to 1 of each segment,

    t = t_0 + sum_k d_k (t_k - t_k-1),    s = s_0 + sum_k d_k (s_k - s_k-1),    d_k+1 <= z_k <= d_k,    z binary,

so a segment begins only when the one before it is whole. Pyomo's `contrib.piecewise.incremental` is the same model.
In an open box the slope s rises by a share of its own, which relaxes the unknown path.

Where the leader sees more of a block than its slope, the block's rows come too. A feasible y with the path's Q y, c'y
and slope is optimal, since those decide the duality gap, and so are multipliers with the path's b'm and slope.
Across an open box, c'y is convex and b'm concave, one in t and the other in the slope, so their chords relax them.

A pathless block has its KKT conditions in place of all this.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import Level
from bilevel_dsl.exact.parametric.blocks import ParametricBlocks
from bilevel_dsl.exact.parametric.leader_view import LeaderView
from bilevel_dsl.exact.parametric.path_solver import optimality_rows
from bilevel_dsl.exact.parametric.paths import PathPoint, SolutionPath
from bilevel_dsl.ir.expression import Array, Box, Expression, Point, Symbol, join, lift, stack
from bilevel_dsl.ir.program import Constraints, Pairs, Variables
from bilevel_dsl.ir.tape import keep_entries
from bilevel_dsl.ir.tolerances import LP_ACCURACY, SOLVER_SLACK
from bilevel_dsl.reformulations.envelopes import mccormick
from bilevel_dsl.reformulations.parts import Block, assemble

# The cost of a copy of y may miss the path's by this share, which is what the path's solves may have lost.
_COST_ERROR = 10 * LP_ACCURACY


class _StackedPaths(NamedTuple):
    """The points of all paths, block after block. `solutions` has a row of w for each."""

    block: Array
    t: Array
    slope: Array
    primal: Array
    dual: Array
    is_open: Array
    solutions: sp.csr_array

    @classmethod
    def of(cls, blocks: ParametricBlocks, paths: list[list[PathPoint]]) -> "_StackedPaths":
        points, entries = [point for path in paths for point in path], blocks.entries()
        block = np.repeat(np.arange(blocks.count), [len(path) for path in paths])
        pointers = np.cumsum([0, *(len(point.w) for point in points)])
        data = join(point.w for point in points), join(entries[index] for index in block), pointers
        t, slope, primal, dual = np.array([point[:4] for point in points]).T
        is_open = np.array([point.is_open for point in points])
        return cls(block, t, slope, primal, dual, is_open, sp.csr_array(data, (len(points), len(blocks.block))))


class IncrementalModel:
    def __init__(self, leader: Level, model: LeaderView, paths: Sequence[SolutionPath]) -> None:
        self._model, count = model, model.blocks.count
        self._paths = _StackedPaths.of(model.blocks, [path.points() for path in paths])
        block = self._paths.block
        self._first = np.searchsorted(block, np.arange(count))
        self._ends = np.flatnonzero(np.diff(block) == 0) + 1  # Of each segment, the point where it ends.
        self._owner, self._open = block[self._ends], np.flatnonzero(self._paths.is_open[self._ends])
        self._shares, self._rises = Symbol.vector("shares", len(self._ends)), Symbol.vector("rises", len(self._open))
        self._slope_shares = self._shares.expression.with_entries(self._open, self._rises.expression)
        self._copies: list[tuple[Symbol, Array]] = []
        blocks: list[Block] = [leader.variables, *leader.cones, *self._order()]
        t, slopes = self._along(self._paths.t), self._along(self._paths.slope, self._slope_shares)
        blocks.append(Constraints("forms", t - leader.symbol.expression.transform(model.forms), True))
        seen = model.in_x + slopes.transform(model.on_slopes)
        if model.on_payments.nnz:
            seen = seen + self._payments(blocks).transform(model.on_payments)
        if np.any(model.sees_more):
            parameter = Symbol.vector("t", count)
            blocks += [Variables.of(parameter), Constraints("t", parameter.expression - t, True)]
            blocks += self._block_rows(parameter, slopes)
        if model.blocks.lacks_path.any():
            blocks += self._kkt_conditions(leader.symbol)
        for symbol, entries in self._copies:
            seen = seen + symbol.expression.transform(model.on_rest[:, entries])
        split = 1 + leader.inequalities.size
        blocks.append(Constraints("leader's inequalities", seen[1:split]))
        blocks.append(Constraints("leader's equalities", seen[split:], True))
        self.program = assemble("the incremental model", seen[0], blocks, {})

    def _changes(self, values: Array) -> Array:
        before, after = values[self._ends - 1], values[self._ends]
        return np.where(np.abs(after - before) > LP_ACCURACY * (1 + np.abs(after)), after - before, 0.0)

    def _summed(self, steps: Expression, values: Array) -> Expression:
        return steps.scatter(self._owner, len(self._first)) + values[self._first]

    def _along(self, values: Array, shares: Expression | None = None) -> Expression:
        """For each block, what has the given values at the points."""
        return self._summed((shares or self._shares.expression) * self._changes(values), values)

    def _payments(self, blocks: list[Block]) -> Expression:
        """t times the slope. It is linear along an LP's path, and quadratic where both move."""
        t, slope, shares = self._paths.t, self._paths.slope, self._shares.expression
        run, rise = self._changes(t), self._changes(slope)
        both = Symbol.vector("both", len(self._open))
        unit = np.zeros(both.size), np.ones(both.size)
        blocks += [
            Variables.of(both),
            mccormick(both.expression, shares[self._open], unit, self._rises.expression, unit),
        ]
        curved = np.setdiff1d(np.flatnonzero(run * rise), self._open)
        products = stack([shares[curved] ** 2, both.expression]).scatter(join([curved, self._open]), len(run))
        steps = shares * (run * slope[self._ends - 1]) + self._slope_shares * (rise * t[self._ends - 1])
        return self._summed(steps + products * (run * rise), t * slope)

    def _order(self) -> list[Block]:
        """Where only the objective sees the slope, it gains nothing half way up a step. That share is then binary."""
        model, shares, slope_shares = self._model, self._shares.expression, self._slope_shares
        in_rows = join([model.on_slopes[1:].indices, model.on_payments[1:].indices])
        is_plain = ~np.isin(np.arange(len(self._first)), in_rows) & ~np.logical_or(*model.sees_more)
        is_open = self._paths.is_open[self._ends]
        is_whole = is_plain[self._owner] & (self._changes(self._paths.t) == 0) & ~is_open
        later = np.flatnonzero(np.diff(self._owner) == 0) + 1
        switched = np.flatnonzero(~is_whole[later] & ~is_whole[later - 1])
        switch = Symbol.vector("switches", len(switched))
        # The binary z between two segments: either one's share if that is binary already, and else a new variable.
        binary_share = np.where(is_whole[later - 1], later - 1, later)
        z = shares[binary_share].with_entries(switched, switch.expression)
        rows = stack([shares[later] - z, (slope_shares[later] - z)[is_open[later]]])
        rows = stack([rows, z - shares[later - 1], (z - slope_shares[later - 1])[is_open[later - 1]]])
        variables = [Variables.of(self._shares, 0.0, 1.0, is_whole), Variables.of(self._rises, 0.0, 1.0)]
        return [*variables, Variables.of(switch, 0.0, 1.0, True), Constraints("order", rows[rows.varies()])]

    def open_places(self, solution: Point) -> tuple[Array, Box]:
        """The blocks whose solution lies in an open box, away from its two ends; and those boxes' ranges of t."""
        if not len(self._open):
            return self._open, (np.zeros(0), np.zeros(0))
        both = solution[self._shares][self._open] + solution[self._rises]
        ends = self._ends[self._open[(both > SOLVER_SLACK) & (both < 2 - SOLVER_SLACK)]]
        blocks, first = np.unique(self._paths.block[ends], return_index=True)
        return blocks, (self._paths.t[ends[first] - 1], self._paths.t[ends[first]])

    def _block_rows(self, t: Symbol, slopes: Expression) -> list[Block]:
        """Copies of the response, and of the multipliers, of the blocks where the leader sees more."""
        blocks, paths, size = self._model.blocks, self._paths, self._model.blocks.size
        has_y, has_m = self._model.sees_more
        has_y = has_y | (has_m & blocks.is_curved)
        on_y, on_m = np.flatnonzero(has_y[blocks.block[:size]]), np.flatnonzero(has_m[blocks.block[size:]])
        y, m = Symbol.vector("y", len(on_y)), Symbol.vector("m", len(on_m))
        self._copies += [(y, on_y), (m, size + on_m)]
        whole_y, whole_m = y.expression.scatter(on_y, size), m.expression.scatter(on_m, len(blocks.offset))
        rows, stationarity = optimality_rows(blocks, whole_y, whole_m, t.expression[blocks.block] * blocks.slope)
        is_copied = has_y[blocks.block[size:]]
        moves_costs, shares = blocks.moves_costs[self._owner], self._shares.expression
        primal_shares = self._slope_shares * moves_costs + shares * ~moves_costs
        dual_shares = shares * moves_costs + self._slope_shares * ~moves_costs
        primal = (whole_y * blocks.cost).scatter(blocks.block[:size], blocks.count)
        dual = (whole_m * blocks.offset).scatter(blocks.block[size:], blocks.count)
        primal, dual = primal - self._along(paths.primal, primal_shares), self._along(paths.dual, dual_shares) - dual
        slack = _COST_ERROR * (1 + np.abs(paths.primal[self._first]))
        copied_slopes = (stack([whole_y, whole_m]) * blocks.slope).scatter(blocks.block, blocks.count)
        curved = on_y[np.diff(blocks.hessian.indptr)[on_y] > 0]
        same_curvature = whole_y.transform(blocks.hessian[curved]) - self._on_paths(blocks.hessian[curved])
        equalities = [rows[is_copied & blocks.is_equality], stationarity[has_m[blocks.block[:size]]], same_curvature]
        equalities.append((copied_slopes - slopes)[np.where(blocks.moves_costs, has_y, has_m)])
        inequalities = [rows[is_copied & ~blocks.is_equality], (primal - slack)[has_y], (dual - slack)[has_m]]
        return [
            Variables.of(y),
            Variables.of(m, np.where(blocks.is_equality[on_m], -np.inf, 0.0)),
            Constraints("blocks' inequalities", stack(inequalities)),
            Constraints("blocks' equalities", stack(equalities), True),
        ]

    def _kkt_conditions(self, x: Symbol) -> list[Block]:
        """Of the pathless blocks."""
        whole = self._model.blocks
        blocks, entries = whole.part(np.flatnonzero(whole.is_pathless)), np.flatnonzero(whole.lacks_path)
        w = Symbol.vector("pathless", len(entries))
        self._copies.append((w, entries))
        y, m = w.expression[: blocks.size], w.expression[blocks.size :]
        rows, stationarity = optimality_rows(blocks, y, m, x.expression.transform(blocks.moved))
        return [
            Variables.of(w, join([np.full(blocks.size, -np.inf), np.where(blocks.is_equality, -np.inf, 0.0)])),
            Constraints("pathless blocks' equalities", stack([rows[blocks.is_equality], stationarity]), True),
            Pairs("complementarity", m[~blocks.is_equality], -rows[~blocks.is_equality]),
        ]

    def _on_paths(self, rows: sp.csr_array) -> Expression:
        """`rows @ y` along the paths."""
        if not rows.shape[0]:
            return lift(np.zeros(0))
        values = sp.csr_array(self._paths.solutions[:, : rows.shape[1]] @ rows.T)
        changes = sp.csr_array((values[self._ends] - values[self._ends - 1]).T)
        changes = keep_entries(changes, np.abs(changes.data) > LP_ACCURACY)
        return self._shares.expression.transform(changes) + values[self._first].sum(axis=0)

    def response(self, solution: Point, solved: Array) -> Array:
        """The w of one of the program's solutions. What the paths do not hold is taken from a solve at its x."""
        blocks, solutions = self._model.blocks, self._paths.solutions
        weights = np.zeros(solutions.shape[0])
        weights[self._first] = 1.0
        weights[self._ends] = shares = np.clip(solution.get(self._shares, np.zeros(0)), 0.0, 1.0)
        weights[self._ends - 1] -= shares
        is_response = np.arange(len(solved)) < blocks.size
        is_on_path = blocks.is_curved[blocks.block] | (blocks.moves_costs[blocks.block] == is_response)
        w = np.where(is_on_path, weights @ solutions, solved)
        for symbol, entries in self._copies:
            w[entries] = solution.get(symbol, np.zeros(0))
        return w
