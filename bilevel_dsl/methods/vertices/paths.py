"""A follower that takes a cheapest path, whose costs the leader sets (Labbé, Marcotte and Savard, 1998).

Each priced arc gets a binary z, and P stands for its price times z. Strong duality is then a linear row. How well its
relaxation does depends on the most that a price can be while the arc is used, which an LP over that row derives.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import Level
from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.ir.expression import Array, Box, Symbol, stack
from bilevel_dsl.ir.program import Constraints, Variables
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.methods.vertices.products import Products
from bilevel_dsl.reformulations.duality import dual_feasibility, dual_value
from bilevel_dsl.reformulations.envelopes import mccormick
from bilevel_dsl.reformulations.parts import Block, assemble, continuous
from bilevel_dsl.structure.vertices import Flow

# A derived bound is widened by this share, well beyond the accuracy of its LP.
_MARGIN = 1e-7


class Path:
    def __init__(self, level: Level, flow: Flow, x: Symbol, box: Box, products: Products) -> None:
        self._level, self._flow, self._x, self._box, self._products = level, flow, x, box, products
        self.slopes = Tape(flow.cost).slopes([x])
        self._arcs, self.prices = sp.coo_array(abs(self.slopes) + products.wanted(level.symbol)).coords
        self._priced, self._switches = np.unique(self._arcs, return_inverse=True)
        self._z, self._P = Symbol.vector("used", len(self._priced)), Symbol.vector("paid", len(self._arcs))
        self.most = box[1][self.prices].copy()
        """For each product, the most that the price can be while its arc is used; below the least, if it never is."""

    def derive_bounds(self, deadline: Deadline) -> None:
        level = self._level
        blocks = [Variables.of(self._x, *self._box), level.variables, *level.constraints, *self._blocks(self._box)]
        program = continuous(assemble("a price's range", self._P.expression.sum() * 0.0, blocks, {}))
        solver = Solver(program, "highs")
        for product, switch in enumerate(program.positions(self._z)[self._switches]):
            is_switch = np.arange(program.size) == switch
            bounds = np.where(is_switch, 1.0, program.bounds[0]), program.bounds[1]
            cost = -np.eye(1, program.size, program.positions(self._P)[product])[0]
            answer = solver.solve(cost=cost, bounds=bounds, tolerance=1e-9, **deadline.settings)
            if answer.outcome == Outcome.INFEASIBLE:
                self.most[product] = -np.inf
            elif answer.outcome == Outcome.SOLVED:
                self.most[product] = min(self.most[product], -answer.value + _MARGIN * (1 + abs(answer.value)))

    def blocks(self, box: Box) -> list[Block]:
        self._products.define(self._level.symbol, self._arcs, self.prices, self._P.expression * self._flow.amount)
        return self._blocks(box)

    def _blocks(self, box: Box) -> list[Block]:
        level, amount, y = self._level, self._flow.amount, self._level.symbol.expression
        z, P, x = self._z.expression[self._switches], self._P.expression, self._x.expression[self.prices]
        low, high = box[0][self.prices], box[1][self.prices]
        weights = self.slopes[self._arcs, self.prices] if len(self._arcs) else np.zeros(0)
        paid = y.dot(self._flow.cost.constant) + P.dot(amount * weights)
        is_usable, is_capped = np.ones(len(self._priced)), np.isfinite(self.most)
        is_usable[self._switches[self.most == -np.inf]] = 0.0
        envelopes = mccormick(P, x, (low, high), z, (np.zeros(len(low)), np.ones(len(low))))
        return [
            replace(Variables.of(self._z, 0.0, 1.0, True), upper=is_usable),
            Variables.of(self._P),
            *dual_feasibility(level, None),
            Constraints("arcs", y[self._priced] - self._z.expression * amount, True),
            Constraints("strong duality", paid - dual_value(level)),
            Constraints("prices", stack([envelopes.expression, P[is_capped] - z[is_capped] * self.most[is_capped]])),
        ]


def highest_prices(paths: list[Path], box: Box, may_fall: Array) -> Array:
    """A price above what anyone would pay can be lowered to that, with every response still optimal and as it was.

    `may_fall` marks the prices for which the leader does not mind.
    """
    most = box[0].copy()
    for path in paths:
        np.maximum.at(most, path.prices, path.most)
        may_fall = may_fall & ~(np.bincount(path.slopes.indices, path.slopes.data < 0, len(most)) > 0)
    return np.where(may_fall, np.minimum(most, box[1]), box[1])
