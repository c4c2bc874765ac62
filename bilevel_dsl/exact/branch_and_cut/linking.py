"""The lazy-constraint callback of branch and cut, which enforces the follower's optimality.

The master is the high-point relaxation, and the tree branches on the linking variables: those of x in the follower's
rows. Let f be the follower's cost, and r a response that is feasible at every x of a node. The follower could always
choose r there, so each bilevel feasible point of the node has f(y) <= f(r). Once the linking variables are fixed, the
optimal response is such an r, and what is left of the node is the leader's choice among the ties.
"""

from dataclasses import replace

import numpy as np

from bilevel_dsl.exact.branch_and_cut.directions import Directions
from bilevel_dsl.exact.branch_and_cut.min_max import proved_response
from bilevel_dsl.ir.expression import Array
from bilevel_dsl.ir.lazy import Node, Row, Separation
from bilevel_dsl.ir.program import Variables
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tape import keep_entries
from bilevel_dsl.ir.tolerances import LP_ACCURACY, SOLVER_SLACK
from bilevel_dsl.methods.contract import Candidate, Context
from bilevel_dsl.methods.streaming import Emit
from bilevel_dsl.structure.linear import LinearModel

# The follower is solved at a rounded point once in so many callbacks, for the sake of good points.
_ROUNDED_EVERY = 150
# SCIP's own cuts pay on rows that are sparser than this. On dense ones they only slow each node.
_SPARSE = 0.25
# Responses are kept up to this many entries of their table.
_TABLE = 200_000


class Linking:
    def __init__(self, context: Context, model: LinearModel) -> None:
        self._context, self._model, self._stored = context, model, context.followers.stored
        program, self._linking = model.program, np.flatnonzero(model.is_linking)
        lower, upper = (program.unpack(side) for side in model.decided_bounds())
        variables = (Variables(b.symbol, lower[b.symbol], upper[b.symbol], b.integer) for b in program.variables)
        self.program = replace(program, variables=tuple(variables))
        self.first_branches, self.unproved = model.is_linking, np.inf
        self.own_cuts = model.rows.nnz < _SPARSE * np.prod(model.rows.shape)
        self._directions, self._calls = Directions(model, self.program.bounds), 0
        self._linked = np.flatnonzero(np.diff(model.rows[:, self._linking].indptr))
        self._on_links = model.rows[self._linked][:, self._linking]
        self._rising = keep_entries(self._on_links, self._on_links.data > 0)
        self._falling = keep_entries(self._on_links, self._on_links.data < 0)
        self._solved: dict[bytes, Array | None] = {}
        # For each response so far: the follower's cost, and the room that it leaves the linking variables in each row.
        self._costs, self._rooms = np.zeros(0), np.zeros((0, len(self._linked)))

    def separate(self, node: Node, emit: Emit, deadline: Deadline) -> Separation:
        w, (lower, upper) = node.point, (side[self._linking] for side in node.bounds)
        if not node.may_branch:
            return Separation()
        links, is_fixed = np.round(w[self._linking]) + 0.0, bool((lower == upper).all())
        self._calls += 1
        if self._calls % _ROUNDED_EVERY == 0:
            self._respond(links, w, emit, deadline)
        most = self._rising @ np.minimum(upper, self._model.box[1][self._linking])
        most += self._falling @ np.maximum(lower, self._model.box[0][self._linking])
        if (known := self._better_response(most, w)) is not None:
            return self._no_worse_than(self._costs[known])
        if not is_fixed and (children := self._directions.split(node)) is not None:
            return Separation(prune=not children, children=children)
        if not (node.is_integral or is_fixed):
            return Separation()
        response = self._respond(links, w, emit, deadline)
        if response is not None and not self._is_better(self._model.cost @ response, w):
            if node.is_integral:
                emit(Candidate(self._model.program.unpack(w), exact=True))
                self.unproved = min(self.unproved, self._model.value(w))
            return Separation(prune=node.is_integral)
        if is_fixed:
            return Separation(prune=True) if response is None else self._no_worse_than(self._model.cost @ response)
        if response is not None and (cut := self._stored_cut(w)):
            return Separation(cuts=[cut])
        if response is not None and (children := self._directions.learn(node, response)) is not None:
            return Separation(prune=not children, children=children)
        return Separation(branch=int(self._linking[self._branching_variable(node, response, lower < upper)]))

    def _is_better(self, costs: Array | float, w: Array) -> Array:
        return costs < self._model.cost @ w - SOLVER_SLACK * np.maximum(np.abs(costs), 1.0)

    def _better_response(self, activity: Array, w: Array) -> int | None:
        """The best one so far that has room for this activity of the linking variables, if it beats the point's."""
        better = np.flatnonzero(self._is_better(self._costs, w))
        better = better[(self._rooms[better] >= activity - LP_ACCURACY).all(axis=1)]
        return int(better[np.argmin(self._costs[better])]) if len(better) else None

    def _no_worse_than(self, cost: float | Array) -> Separation:
        indices = np.flatnonzero(self._model.cost)
        return Separation(children=[[Row(indices, self._model.cost[indices], float(cost))]])

    def _branching_variable(self, node: Node, response: Array | None, is_free: Array) -> int:
        """The linking variable that can do most to make the response infeasible."""
        if response is None:
            return int(np.argmax(is_free))
        slack = (self._model.limits - self._model.rows @ response)[self._linked]
        entries, (down, up) = self._on_links.tocoo(), ((side - node.point)[self._linking] for side in node.bounds)
        reach = entries.data * np.where(entries.data > 0, up[entries.col], down[entries.col])
        shares = np.minimum(reach / np.maximum(slack[entries.row], SOLVER_SLACK), 1.0)
        return int(np.argmax(np.where(is_free, np.bincount(entries.col, shares, len(is_free)), -1.0)))

    def _respond(self, links: Array, w: Array, emit: Emit, deadline: Deadline) -> Array | None:
        """The vector with these linking variables and the followers' response, or None if there is no response."""
        context, model, key = self._context, self._model, links.tobytes()
        if key in self._solved:
            return self._solved[key]
        w = w.copy()
        w[self._linking] = links
        point = context.followers.admissible(model.program.unpack(w))
        point[context.form.leader.symbol][self._linking] = links
        if (answered := proved_response(context, point, deadline)) is None:
            return self._solved.setdefault(key, None)
        point = answered
        w = self._solved[key] = model.program.pack(point)
        if self._stored:
            self._stored.add(w)
        room = (model.limits - model.rows @ (w * model.is_follower))[self._linked]
        kept = max(_TABLE // max(len(room), 1), 1)
        self._costs = np.append(self._costs, model.cost @ w)[-kept:]
        self._rooms = np.vstack([self._rooms, room])[-kept:]
        if model.value(w) < context.best.value and context.verifier.leader_holds(point):
            emit(Candidate(point, exact=True))
        return w

    def _stored_cut(self, w: Array) -> Row | None:
        """The most violated cut of a monotone follower's stored responses."""
        if self._stored is None or not self._is_better(costs := self._stored.costs(w), w).any():
            return None
        slopes, constant = self._stored.cut(int(costs.argmin()), w)
        values = np.append(-slopes, self._model.cost[len(slopes) :])
        return Row(np.flatnonzero(values), values[values != 0], constant)
