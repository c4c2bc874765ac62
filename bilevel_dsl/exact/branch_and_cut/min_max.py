"""A zero-sum game against a monotone follower, by Benders-like cuts. The master holds only x and the follower's profit.

    minimise  c'x + weight * profit  over the leader's rows,  subject to  profit >= -bound_r(x)  for all responses r.

Here bound_r is that of `lower_level/stored.py`. The callback adds its most violated pieces, and solves the follower
only at a binary x that no stored response cuts off. The linking variables must be binary.
"""

import numpy as np

from bilevel_dsl.exact.tree import Unsolved
from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.expression import Array, Point, Symbol, common_step, join
from bilevel_dsl.ir.lazy import Node, Row, Separation
from bilevel_dsl.ir.program import Program, Variables
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tolerances import SOLVER_SLACK
from bilevel_dsl.methods.contract import Candidate, Context
from bilevel_dsl.methods.streaming import Emit
from bilevel_dsl.structure.linear import LinearModel

# At a fractional point, a cut pays only if it is violated by this share of the profit.
_WORTHWHILE = 1e-3
# So many stored responses give a cut at once.
_CUTS = 3


def proved_response(context: Context, point: Point, deadline: Deadline) -> Point | None:
    """The point with the followers' optimal response, or None if they have none."""
    for solver in context.followers.solvers:
        response = solver.solve(point, deadline)
        if not response.proved or response.outcome not in (Outcome.SOLVED, Outcome.INFEASIBLE):
            raise Unsolved
        if response.point is None:
            return None
        point = point | response.point
    return point


class MinMax:
    own_cuts = False

    def __init__(self, context: Context, model: LinearModel, weight: float, least: float) -> None:
        """The follower's profit is at least `least` at every x."""
        self._context, self._model, self._weight = context, model, weight
        leader, self._size = context.form.fixed.leader, context.form.leader.symbol.size
        # Where all profits are multiples of one step, counting in steps lets SCIP round its bounds up.
        step = common_step(model.cost[model.cost != 0]) * model.program.integer[model.cost != 0].all()
        self._unit, profit = step or 1.0, Symbol.vector("profit", 1)
        costs_of_x = leader.symbol.expression.dot(model.leader.cost[: self._size]) + model.leader.constant
        objective = costs_of_x + profit.expression * (weight * self._unit)
        variables = leader.variables, Variables.of(profit, np.floor(least / self._unit), np.inf, step > 0)
        self.program = Program("the interdiction", objective, variables, leader.constraints)
        self.first_branches = join([model.is_linking[: self._size], np.zeros(1, dtype=bool)])
        self.unproved, self._leader = np.inf, leader

    def separate(self, node: Node, emit: Emit, deadline: Deadline) -> Separation:
        x, claimed = node.point[: self._size], self._unit * node.point[-1]
        x = self._leader.variables.nearest(x) if node.is_integral else x
        enough = claimed + (SOLVER_SLACK if node.is_integral else _WORTHWHILE) * max(abs(claimed), 1.0)
        if cuts := self._cuts(x, enough, node.is_integral, emit, deadline):
            return Separation(cuts=cuts)
        if node.is_integral:
            self.unproved = min(self.unproved, self._model.value(x) + self._weight * claimed)
        return Separation(prune=node.is_integral)

    def _cuts(self, x: Array, enough: float, is_whole: bool, emit: Emit, deadline: Deadline) -> list[Row]:
        """Cuts that ask for more than `enough` profit at x. If x is whole and there are none, it has been proposed."""
        context, stored = self._context, self._context.followers.stored
        assert stored is not None
        profits = -stored.costs(x)
        if is_whole and not (profits > enough).any():
            point = proved_response(context, context.followers.admissible({self._leader.symbol: x}), deadline)
            if point is None:
                raise Unsolved
            self._propose(w := self._model.program.pack(point), emit)
            stored.add(w)
            profits = -stored.costs(x)
        cuts = (stored.cut(index, x) for index in np.argsort(-profits)[:_CUTS] if profits[index] > enough)
        return [self._row(-slopes, -constant) for slopes, constant in cuts]

    def _row(self, slopes: Array, constant: float) -> Row:
        """The profit is at least `slopes @ x + constant`."""
        values = np.append(slopes, -self._unit)
        return Row(np.flatnonzero(values), values[values != 0], -constant)

    def _propose(self, w: Array, emit: Emit) -> None:
        if (value := self._model.value(w)) < self._context.best.value - SOLVER_SLACK * (1 + abs(value)):
            emit(Candidate(self._model.program.unpack(w), exact=True))
