"""Zero-sum interdiction of a packing problem: the master of `min_max.py`, with exact separation at fractional points.

The most violated cut comes from solving the follower with each profit p_j scaled by open_j(x); see `packing.py`. That
is cheap enough for every node, so no response is stored.
"""

from dataclasses import replace

import numpy as np

from bilevel_dsl.exact.branch_and_cut.min_max import MinMax
from bilevel_dsl.exact.branch_and_cut.packing import Knapsack, Packing
from bilevel_dsl.exact.tree import Unsolved
from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.expression import Array, Symbol, common_step, join, stack
from bilevel_dsl.ir.lazy import Row
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.ir.tolerances import LP_ACCURACY, SOLVER_SLACK
from bilevel_dsl.methods.contract import Context
from bilevel_dsl.methods.streaming import Emit
from bilevel_dsl.structure.linear import LinearModel

# A node's point is rounded to an interdiction once in so many callbacks.
_ROUNDED_EVERY = 20
# Items are compared in pairs up to this many comparisons, the most profitable first.
_COMPARISONS = 1e6


class Interdiction(MinMax):
    def __init__(self, context: Context, model: LinearModel, packing: Packing, weight: float) -> None:
        super().__init__(context, model, weight, least=0.0)
        self._packing, self._calls, leader = packing, 0, self._leader
        self._knapsack = Knapsack.of(packing, common_step(packing.weights.data))
        y = Symbol.vector("packed", len(packing.items))
        rows = Constraints("capacities", y.expression.transform(packing.weights) - packing.capacities)
        items = Variables.of(y, 0.0, packing.most, packing.is_whole)
        self._solver = Solver(Program("the packing", -y.expression.dot(packing.profits), (items,), (rows,)), "highs")
        leader_rows = stack([leader.inequalities, leader.equalities, -leader.equalities])
        self._rows, self._limits = Tape(leader_rows).slopes([leader.symbol]).toarray(), -leader_rows.constant

    def _cuts(self, x: Array, enough: float, is_whole: bool, emit: Emit, deadline: Deadline) -> list[Row]:
        self._calls += 1
        if self._calls % _ROUNDED_EVERY == 0 and (rounded := self._rounded(x)) is not None:
            self._evaluate(rounded, emit, deadline, is_whole=True)
        packed, profit = self._evaluate(x, emit, deadline, is_whole)
        return [self._row(*self._packing.interdiction_cut(packed, self._size))] if profit > enough else []

    def _evaluate(self, x: Array, emit: Emit, deadline: Deadline, is_whole: bool) -> tuple[Array, float]:
        """The best packing with each profit cut by x, and its profit."""
        profits = self._packing.profits * self._packing.openness(x)
        packed = self._best_packing(profits, deadline)
        if is_whole:
            self._propose(join([x, packed]), emit)
        return packed, float(profits @ packed)

    def _rounded(self, x: Array) -> Array | None:
        """Opens every item that is not wholly closed, and then closes them, most closed first, while the rows hold."""
        packing, rounded = self._packing, self._leader.variables.nearest(x)
        openness = packing.openness(x)
        items = np.flatnonzero((packing.closing >= 0) & (openness > SOLVER_SLACK))
        rounded[packing.switches[items]] = 1 - packing.closing[items]
        slack = self._limits - self._rows @ rounded
        for item in items[np.lexsort((-packing.profits[items], openness[items]))]:
            switch, closing = packing.switches[item], packing.closing[item]
            left = slack - self._rows[:, switch] * (closing - rounded[switch])
            if (left >= np.minimum(slack, 0.0)).all():
                rounded[switch], slack = closing, left
        return rounded if (slack >= 0).all() else None

    def _best_packing(self, profits: Array, deadline: Deadline) -> Array:
        if self._knapsack:
            return self._knapsack.best(profits)
        answer = self._solver.solve(cost=-profits, tolerance=LP_ACCURACY, **deadline.settings)
        if answer.outcome != Outcome.SOLVED or answer.point is None:
            raise Unsolved
        return self._solver.program.variables[0].nearest(answer.point) * (profits > 0)

    def with_dominance(self) -> Program:
        """If an item is no dearer to close than another, no heavier and no less profitable, it is closed first.

        Swapping the two in any interdiction leaves the follower no better off, so some optimum obeys all such rows.
        """
        packing, x = self._packing, self._context.form.leader.symbol
        leader = self._context.form.fixed.leader
        items = np.flatnonzero(packing.closing >= 0)
        is_one_each = len(set(packing.switches[items])) == len(items)
        is_plain = packing.is_whole.all() and (packing.most == 1).all() and is_one_each
        most = int((_COMPARISONS / (1 + len(packing.capacities) + leader.inequalities.size)) ** 0.5)
        items = np.sort(items[np.argsort(-packing.profits[items])[:most]])
        switches = packing.switches[items]
        is_free = (leader.variables.lower[switches] == 0).all() and (leader.variables.upper[switches] == 1).all()
        if not (is_plain and is_free) or leader.equalities.size:
            return self.program
        closing = np.where(packing.closing[items] == 1, 1.0, -1.0)
        prices = leader.tape.slopes([x])[:, switches].toarray() * closing
        merits = np.vstack([packing.profits[items], -packing.weights[:, items].toarray(), -prices])
        is_no_worse = (merits[:, :, None] >= merits[:, None, :]).all(axis=0)
        better, worse = np.nonzero(is_no_worse & (~is_no_worse.T | np.tri(len(items), k=-1, dtype=bool)))
        closed = x.expression[switches] * closing + (closing < 0)
        rows = Constraints("dominance", closed[worse] - closed[better])
        return replace(self.program, constraints=(*self.program.constraints, rows))
