"""Computes the blocks' solution paths, by solves at one value of t after another.

An LP is solved where the tangents of its least cost cross. A QP's solution is affine in t while its active set stays
the same, so its range is covered by such intervals, the critical regions.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bilevel_dsl.exact.parametric.blocks import ParametricBlocks
from bilevel_dsl.exact.parametric.paths import LinearPath, PathPoint, SolutionPath
from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.expression import Array, Box, Expression, Symbol, join
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tolerances import LP_ACCURACY

# A quadratic block with more faces than this on its path is left pathless.
_MOST_FACES = 5000
# The range of t is widened by this share, so that a breakpoint at its end has both its sides.
_MARGIN = 1e-4
# A quadratic block is solved at these shares of a stretch that no face covers, until one shows a new face.
_PROBES = (0.5137, 0.2719, 0.8311)
# A stretch this short, as a share of the range, is bridged by a segment.
_BRIDGED = 1e-7


class PathFailed(Exception):
    """A block has no response in its range, or a solve failed."""


def optimality_rows(
    blocks: ParametricBlocks, y: Expression, m: Expression, moved: Expression
) -> tuple[Expression, Expression]:
    """The rows' values, and the Lagrangian's gradient. `moved` is what x adds to the gradient and to the rows."""
    rows = y.transform(blocks.matrix) + blocks.offset + moved[blocks.size :]
    return rows, y.transform(blocks.hessian) + m.transform(blocks.matrix.T) + blocks.cost + moved[: blocks.size]


class PathSolver:
    """Of several linear blocks, which advance together by one solve each, or of one quadratic block."""

    def __init__(self, blocks: ParametricBlocks, deadline: Deadline) -> None:
        self._blocks, self._entries = blocks, blocks.entries()
        self._settings: dict[str, Any] = {"tolerance": LP_ACCURACY, **deadline.settings}
        sizes = {"y": blocks.size, "m": len(blocks.offset), "t": blocks.count}
        self._y, self._m, self._t = [Symbol.vector(name, size) for name, size in sizes.items()]
        moved = self._t.expression[blocks.block] * blocks.slope
        self._rows, self._stationarity = optimality_rows(blocks, self._y.expression, self._m.expression, moved)
        self._bounds = bounds = blocks.matrix[blocks.is_bound]
        self._box = lower, upper = np.full(blocks.size, -np.inf), np.full(blocks.size, np.inf)
        for limits, is_side in ((lower, bounds.data < 0), (upper, bounds.data > 0)):
            limits[bounds.indices[is_side]] = (-blocks.offset[blocks.is_bound] / bounds.data)[is_side]
        kinds = [np.flatnonzero(~blocks.is_bound & (blocks.is_equality == kind)) for kind in (False, True)]
        self._kept = join(kinds)
        self._constraints = Constraints("rows", self._rows[kinds[0]]), Constraints("rows", self._rows[kinds[1]], True)
        variables = Variables.of(self._y), Variables.of(self._t)
        cost = self._y.expression.dot(blocks.cost)
        self._linear = Solver(Program("the blocks", cost, variables, self._constraints), "highs")
        self._moves = blocks.holds(blocks.slope != 0)
        margin = _MARGIN * (blocks.span[1] - blocks.span[0] + 1) * self._moves
        self._span: Box = blocks.span[0] - margin, blocks.span[1] + margin
        self._is_cut = np.zeros(blocks.count, dtype=bool)

    def paths(self, solves: int) -> Sequence[SolutionPath]:
        """After so many solves, the rest of an LP's path stays open."""
        if self._blocks.hessian.nnz:
            return [SolutionPath(self._by_faces(), bool(self._is_cut[0]))]
        try:
            ends = [self._solved(end) for end in self._span]
        except PathFailed:
            self._narrow()
            ends = [self._solved(end) for end in self._span]
        each = zip(*ends, self._is_cut, self._blocks.moves_costs, strict=True)
        paths = [LinearPath([first, last], is_cut, moves_costs) for first, last, is_cut, moves_costs in each]
        self.refine(paths, self._span, solves)
        return paths

    def refine(self, paths: Sequence[LinearPath], within: Box, solves: int) -> None:
        t, wanted = np.array([path.solved[-1].t for path in paths]), list(range(len(paths)))
        for _ in range(solves):
            places = {block: paths[block].next_t(within[0][block], within[1][block]) for block in wanted}
            wanted = [block for block, place in places.items() if place is not None]
            if not wanted:
                return
            t[wanted] = [places[block] for block in wanted]
            points = self._solved(t)
            for block in wanted:
                paths[block].take(points[block])

    def _narrow(self) -> None:
        """Cuts the range of t to where each block is feasible."""
        bounds = tuple(join([side, span]) for side, span in zip(self._box, self._span, strict=True))
        ends = []
        for sign in (1.0, -1.0):
            cost = join([np.zeros(self._y.size), np.full(self._t.size, sign)])
            if (end := self._linear.solve(cost=cost, bounds=bounds, **self._settings).point) is None:
                raise PathFailed
            ends.append(end[self._y.size :])
        self._span, (low, high) = (ends[0], ends[1]), self._blocks.span
        self._is_cut = self._moves & ((ends[0] > low - _BRIDGED) | (ends[1] < high + _BRIDGED))

    def _point(self, answer: Solution) -> Array:
        """w."""
        if answer.outcome != Outcome.SOLVED or answer.multipliers is None or answer.bound_multipliers is None:
            raise PathFailed
        assert answer.point is not None
        m, bounds = np.zeros(self._m.size), self._bounds
        m[self._kept] = answer.multipliers[: len(self._kept)]
        m[self._blocks.is_bound] = np.maximum(answer.bound_multipliers[bounds.indices] * bounds.data, 0.0)
        return join([answer.point[: self._y.size], m])

    def _path_points(self, t: Array, w: Array) -> list[PathPoint]:
        blocks, size = self._blocks, self._blocks.size
        slope = np.bincount(blocks.block, blocks.slope * w)
        primal = np.bincount(blocks.block[:size], blocks.cost * w[:size], blocks.count)
        dual = np.bincount(blocks.block[size:], blocks.offset * w[size:], blocks.count)
        numbers = np.column_stack([t, slope, primal, dual]).tolist()
        return [PathPoint(a, b, c, d, w[entries]) for (a, b, c, d), entries in zip(numbers, self._entries, strict=True)]

    def _solved(self, t: Array) -> list[PathPoint]:
        blocks, size, cost = self._blocks, self._blocks.size, None
        if blocks.slope[:size].any():
            cost = join([blocks.cost + blocks.slope[:size] * t[blocks.block[:size]], np.zeros(len(t))])
        answer = self._linear.solve(cost=cost, bounds=tuple(join([side, t]) for side in self._box), **self._settings)
        return self._path_points(t, self._point(answer))

    def _by_faces(self) -> list[PathPoint]:
        """The KKT conditions with one set of tight rows hold on an interval of t, whose ends two LPs find."""
        blocks, y, t = self._blocks, self._y.expression, self._t
        if not blocks.moves_costs[0]:
            self._narrow()
        cost = y.dot(y.transform(blocks.hessian / 2) + blocks.cost) + t.expression * y.dot(blocks.slope[: blocks.size])
        variables, given = (Variables.of(self._y, *self._box),), {t: np.zeros(1)}
        curved = Solver(Program("the block", cost, variables, self._constraints, parameters=given), "clarabel")
        rows = Constraints("rows", self._rows), Constraints("stationarity", self._stationarity, True)
        faces = Solver(Program("a face", t.expression, tuple(map(Variables.of, (self._y, self._m, t))), rows), "highs")
        (low,), (high,) = self._span
        pieces: list[list[PathPoint]] = []
        stretches, short = [(low, high)], _BRIDGED * (high - low)
        while stretches:
            left, right = stretches.pop()
            found = (self._face(curved, faces, left + share * (right - left), left, right) for share in _PROBES)
            piece = next((ends for ends in found if ends and ends[1].t - ends[0].t >= short / 2), None)
            if piece is None or len(pieces) > _MOST_FACES:
                raise PathFailed
            pieces.append(piece)
            stretches += [(a, b) for a, b in ((left, piece[0].t), (piece[1].t, right)) if b - a > short]
        return [end for piece in sorted(pieces, key=lambda ends: ends[0].t) for end in piece]

    def _face(self, curved: Solver, faces: Solver, t: float, left: float, right: float) -> list[PathPoint] | None:
        blocks, free = self._blocks, np.full(self._y.size, np.inf)
        w = self._point(curved.solve(parameters=np.array([t]), **self._settings))
        slack = -(blocks.matrix @ w[: blocks.size] + blocks.offset + t * blocks.slope[blocks.size :])
        is_tight = blocks.is_equality | (w[blocks.size :] > slack)
        lower = join([-free, np.where(blocks.is_equality, -np.inf, 0.0), np.array([left])])
        upper = join([free, np.where(is_tight, np.inf, 0.0), np.array([right])])
        rows = join([np.where(is_tight, 0.0, -np.inf), np.zeros(len(free))]), faces.program.row_bounds[1]
        ends = []
        for sign in (1.0, -1.0):
            cost = np.append(np.zeros(len(w)), sign)
            end = faces.solve(cost=cost, bounds=(lower, upper), row_bounds=rows, **self._settings).point
            if end is None:
                return None
            ends += self._path_points(end[-1:], end[:-1])
        return ends
