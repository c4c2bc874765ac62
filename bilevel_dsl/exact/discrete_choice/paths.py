"""Network pricing: a follower takes a shortest path, and the leader sets the arcs' costs.

Each arc that concerns the leader gets a binary z, and P stands for its price times z. Strong duality,

    fixed costs' y + weights' P <= the dual objective,

is then a linear row. Its relaxation is as tight as the most that a price can be while its arc is used. Where the paths
worth taking can be listed, they replace the network, which makes the program several times smaller. Bui, Gendron and
Carvalho compare such arc and path models in "A catalog of formulations for the network pricing problem".
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import Level
from bilevel_dsl.exact.discrete_choice.products import Products
from bilevel_dsl.ir.expression import Array, Box, Expression, Symbol, stack
from bilevel_dsl.ir.intervals import row_ranges
from bilevel_dsl.ir.program import Constraints, Variables
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.ir.tolerances import CANCELLATION, LP_ACCURACY
from bilevel_dsl.reformulations.duality import dual_feasibility, dual_value
from bilevel_dsl.reformulations.envelopes import mccormick
from bilevel_dsl.reformulations.parts import Block
from bilevel_dsl.structure.discrete_choice import Flow
from bilevel_dsl.structure.routes import Routes, room_on_arcs, shortest_paths


class Path(ABC):
    """`marked` lists the arcs with a binary, in order. A product is an arc and one of its `prices`."""

    most: Array
    """For each product, the most that the price can be while its arc is used; below the least, if it never is."""

    def __init__(self, level: Level, flow: Flow, x: Symbol, marked: Array, products: Products) -> None:
        self._level, self._flow, self._x, self._marked, self._products = level, flow, x, marked, products
        self.slopes = Tape(flow.cost).slopes([x])
        self._arcs, self.prices = sp.coo_array(abs(self.slopes) + products.wanted(level.symbol)).coords
        self._switches = np.searchsorted(marked, self._arcs)
        self._weights = self.slopes[self._arcs, self.prices] if len(self._arcs) else np.zeros(0)
        self._z, self._P = Symbol.vector("used", len(marked)), Symbol.vector("paid", len(self._arcs))

    def blocks(self, box: Box) -> list[Block]:
        """Also writes the leader's objective in the new variables."""
        y, amount = self._level.symbol, self._flow.amount
        self._products.define(y, self._arcs, self.prices, self._P.expression * amount)
        self._products.substitute(y, self._marked, self._z.expression * amount)
        return [*self._envelopes(box), *self._optimality()]

    def _envelopes(self, box: Box) -> list[Block]:
        z, x, count = self._z.expression[self._switches], self._x.expression[self.prices], len(self.prices)
        is_usable = np.ones(len(self._marked))
        is_usable[self._switches[self.most == -np.inf]] = 0.0
        price_box = box[0][self.prices], box[1][self.prices]
        return [
            replace(Variables.of(self._z, 0.0, 1.0, True), upper=is_usable),
            Variables.of(self._P),
            mccormick(self._P.expression, x, price_box, z, (np.zeros(count), np.ones(count))),
        ]

    def _capped(self, caps: Expression) -> Constraints:
        return Constraints("prices", (self._P.expression - caps)[np.isfinite(self.most)])

    @abstractmethod
    def _optimality(self) -> list[Block]:
        """Makes z the marked arcs of a cheapest path."""


class _ArcModel(Path):
    """Keeps the flow and its dual. The ways around an arc bound its prices."""

    def derive_bounds(self, box: Box, deadline: Deadline) -> Path:
        room = room_on_arcs(self._flow.network, self._marked, self._flow.cost_range, deadline)[self._switches]
        is_limited, low = self._weights > 0, box[0][self.prices]
        rises = np.divide(room, self._weights, where=is_limited, out=np.full(len(room), np.inf))
        limits = np.add(low, rises, where=is_limited, out=rises)
        self.most = np.where(room < 0, -np.inf, np.minimum(limits, box[1][self.prices]))
        return self

    def _optimality(self) -> list[Block]:
        level, amount, y = self._level, self._flow.amount, self._level.symbol.expression
        paid = y.dot(self._flow.cost.constant) + self._P.expression.dot(amount * self._weights)
        return [
            level.variables,
            *level.constraints,
            *dual_feasibility(level, None),
            Constraints("arcs", y[self._marked] - self._z.expression * amount, True),
            Constraints("strong duality", paid - dual_value(level)),
            self._capped(self._z.expression[self._switches] * np.nan_to_num(self.most, posinf=0.0, neginf=0.0)),
        ]


class _PathModel(Path):
    """Mixes the listed paths, at a cost no higher than any of theirs. Each path's rivals bound its prices."""

    def derive_bounds(self, box: Box, routes: Routes) -> Path:
        uses = routes.uses.astype(float)
        slopes = uses @ self.slopes[self._marked]
        constants = routes.rest + uses @ self._flow.cost.constant[self._marked]
        seen = np.unique(self.prices)
        highest = _highest_on_each(slopes[:, seen], constants, box[0][seen], box[1][seen])
        is_taken = (highest >= box[0][seen]).all(axis=1)
        self._uses, self._slopes, self._constants = uses[is_taken], sp.csr_array(slopes[is_taken]), constants[is_taken]
        is_paid = routes.uses[np.ix_(is_taken, self._switches)]
        caps = highest[np.ix_(is_taken, np.searchsorted(seen, self.prices))]
        self.most = np.max(caps, axis=0, where=is_paid, initial=-np.inf)
        self._caps = sp.csr_array(np.where(is_paid & np.isfinite(caps), caps, 0.0).T)
        return self

    def _optimality(self) -> list[Block]:
        mixture, least = Symbol.vector("route", len(self._constants)), Symbol.vector("least cost", 1)
        shares, cost = mixture.expression, least.expression
        paid = shares.dot(self._constants) + self._P.expression.dot(self._weights)
        used = shares.transform(sp.csr_array(self._uses.T))
        return [
            Variables.of(mixture, 0.0, 1.0),
            Variables.of(least),
            Constraints("mixture", stack([shares.sum() - 1.0, used - self._z.expression, paid - cost]), True),
            Constraints("rivals", cost - self._x.expression.transform(self._slopes) - self._constants),
            self._capped(shares.transform(self._caps)),
        ]


def _highest_on_each(slopes: Array, constants: Array, low: Array, high: Array) -> Array:
    """For each path, the most that each price can be while no one rival is cheaper; -inf if some rival always is."""
    highest = np.tile(high, (len(constants), 1))
    dearest = sp.coo_array(slopes * np.where(slopes > 0, high, np.where(slopes < 0, low, 0.0)))
    for path, slope in enumerate(slopes):
        # The prices that are not on the path are all against its rivals.
        own = np.flatnonzero(slope)
        others = np.bincount(dearest.row, np.where(slope[dearest.col] == 0, dearest.data, 0.0), len(slopes))
        rivals = np.flatnonzero(np.isfinite(others))
        steeper = slope[own] - slopes[np.ix_(rivals, own)]
        best_case = steeper * np.where(steeper > 0, low[own], np.where(steeper < 0, high[own], 0.0))
        lead = (constants + others)[rivals] - constants[path] - best_case.sum(axis=1)
        is_limit = (steeper > 0) & np.isfinite(lead)[:, None]
        rises = np.divide(np.maximum(lead, 0.0)[:, None], steeper, where=is_limit, out=np.full(steeper.shape, np.inf))
        highest[path, own] = np.minimum(high[own], np.add(low[own], rises, where=is_limit, out=rises).min(axis=0))
        sizes = (np.abs(constants) + np.abs(others))[rivals] + np.abs(best_case).sum(axis=1)
        if (lead < -LP_ACCURACY * sizes).any():
            highest[path] = -np.inf
        work.charge(work.LINE_SEARCH, dearest.nnz)
    return highest


def bounded_path(level: Level, flow: Flow, x: Symbol, box: Box, products: Products, deadline: Deadline) -> Path:
    if not deadline.passed and flow.routes:
        return _PathModel(level, flow, x, flow.marked, products).derive_bounds(box, flow.routes)
    priced = np.flatnonzero(np.diff((abs(Tape(flow.cost).slopes([x])) + products.wanted(level.symbol)).indptr))
    return _ArcModel(level, flow, x, priced, products).derive_bounds(box, deadline)


def least_leader_cost(flow: Flow, x: Symbol, box: Box, leader_slopes: sp.csr_array, leader_costs: Array) -> float:
    """A Lagrangian bound on what the flow costs the leader. The follower pays no more than at the greatest costs.

    That row gets the multiplier which cancels the tolls. So revenue is at most the toll-free cost less the least cost.
    """
    slopes, network = Tape(flow.cost).slopes([x]), [flow.network]
    cancelling = -leader_slopes.multiply(slopes.power(-1.0)).data.min(initial=0.0) * (1 + CANCELLATION)
    dearest = shortest_paths(network, flow.cost_range[1])
    bounds = []
    for multiplier in (0.0, cancelling) if dearest.nnz else (0.0,):
        lengths = (
            row_ranges(leader_slopes + multiplier * slopes, box)[0] + leader_costs + multiplier * flow.cost.constant
        )
        gains, lengths = np.minimum(lengths, 0.0).sum(), np.maximum(lengths, 0.0)
        paid = shortest_paths(network, lengths) @ lengths - multiplier * (dearest @ flow.cost_range[1])
        bounds.append(flow.amount * (paid[0] + gains))
    return max(bounds)


def highest_prices(paths: list[Path], box: Box, may_fall: Array) -> Array:
    """A price above what anyone would pay can be lowered to that, with every response still optimal and as it was.

    `may_fall` marks the prices for which the leader does not mind.
    """
    most = box[0].copy()
    for path in paths:
        np.maximum.at(most, path.prices, path.most)
        may_fall = may_fall & ~(np.bincount(path.slopes.indices, path.slopes.data < 0, len(most)) > 0)
    return np.where(may_fall & np.isfinite(most), np.minimum(most, box[1]), box[1])
