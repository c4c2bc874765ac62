"""The leader's value at a trial x, from a warm solve of the followers.

Values and violations are kept for each independent block of the model, so that one trial tests a move in every block.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bilevel_dsl.ir.expression import Array, Point, join
from bilevel_dsl.ir.tolerances import LP_ACCURACY
from bilevel_dsl.lower_level.sensitivity import ResponseMap
from bilevel_dsl.methods.contract import Context
from bilevel_dsl.structure.zero_sum import common_weight


@dataclass(frozen=True)
class Trial:
    """Each block's share of the objective, and by how much it breaks the leader's rows. Infinite without a response."""

    point: Point | None
    values: Array
    violations: Array

    @property
    def value(self) -> float:
        """Infinite unless it is feasible."""
        return np.inf if self.violations.any() else float(self.values.sum())

    @classmethod
    def failed(cls, blocks: int) -> Trial:
        return cls(None, np.full(blocks, np.inf), np.full(blocks, np.inf))

    def beats(self, other: Trial, margin: float = LP_ACCURACY) -> Array:
        """For each block. Feasibility is restored first, whatever it costs."""
        with np.errstate(invalid="ignore"):
            is_cheaper = self.values < other.values - margin * (1 + np.abs(self.values))
        is_nearer = self.violations < other.violations * (1 - margin)
        return np.where((self.violations > 0) | (other.violations > 0), is_nearer, is_cheaper)

    def updated(self, blocks: Array, other: Trial) -> Trial:
        """With the other's results in these blocks. No one point then belongs to it."""
        values = np.where(blocks, other.values, self.values)
        return Trial(None, values, np.where(blocks, other.violations, self.violations))


class Trials:
    def __init__(self, context: Context, breaks_ties: bool) -> None:
        """With `breaks_ties`, the optimistic response is sought wherever there may be several."""
        structure = context.structure
        self._context, self._blocks = context, structure.subproblems
        self._breaks_ties = breaks_ties and structure.zero_sum_weights is None and not structure.has_unique_responses
        # A linear follower keeps its basis, and a curved one its active set.
        is_curved = structure.is_convex and not context.followers.are_linear
        self._respond = ResponseMap(context.followers).respond if is_curved else context.followers.rough_response
        # A stored response saves a MIP. It bounds the leader's value only if the followers' gain is the leader's loss.
        self._weight = common_weight(structure.zero_sum_weights) if context.form.has_integer_follower else 0.0
        self._stored = context.followers.stored if self._weight else None

    def bound(self, point: Point) -> float:
        """A lower bound on the leader's value at the point's x, which takes no solve."""
        model, x = self._context.structure.linear, point[self._context.form.leader.symbol]
        if not (self._stored and model):
            return -np.inf
        return model.value(x) - self._weight * self._stored.costs(x).min(initial=np.inf)

    def at(self, point: Point) -> Trial:
        """Only the point's x matters. The rest is a start."""
        context, blocks, leader = self._context, self._blocks, self._context.form.fixed.leader
        response = self._respond(point, context.deadline)
        if response is None:
            return Trial.failed(blocks.count)
        response[leader.symbol] = leader.tighten(response)
        if self._stored and (model := context.structure.linear):
            self._stored.add(model.program.pack(response))
        if self._breaks_ties:
            response = context.followers.optimistic_response(response) or response
        values, violations = blocks.objectives(response), np.zeros(blocks.count)
        if not context.verifier.leader_holds(response):
            _, inequalities, equalities, entries = leader.parts(leader.tape(response))
            excess = np.nan_to_num(join([inequalities, np.abs(equalities), leader.outside_cones(entries)]), nan=np.inf)
            excess[excess <= LP_ACCURACY] = 0.0
            violations = violations + np.bincount(blocks.of_rows, excess, blocks.count)
        return Trial(response, values, np.where(np.isfinite(values), violations, np.inf))
