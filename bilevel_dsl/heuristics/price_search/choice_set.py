"""The followers' options as one finite choice set, with costs to both levels that are affine in x.

A linear follower on a simplex or a network has an optimal response at a vertex: one item, or one path. The items are
all listed. Paths are too many for that, so they are generated: the shortest at some prices joins the set if it is
cheaper than all that are there. A follower's choice is then found by comparing costs, and no LP is solved.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.heuristics.price_search.line_search import least_in_runs, run_starts
from bilevel_dsl.ir.expression import Array, join
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.ir.tolerances import LP_ACCURACY
from bilevel_dsl.structure.discrete_choice import Choice, Flow, bilinear_terms
from bilevel_dsl.structure.record import Structure, fact
from bilevel_dsl.structure.routes import Network, shortest_paths

# A follower gives up this share of its cost for the leader's sake: more than the LP's error, so that ties are found.
_TIE_WEIGHT = 1e-7
# Dijkstra's method needs positive lengths, so an arc keeps this share of its cost however much the leader gains by it.
_LEAST_LENGTH = 1e-3


@dataclass(frozen=True)
class Costs:
    """Row by row, a follower pays `slopes @ x + costs`, and the leader `leader_slopes @ x + leader_costs`."""

    slopes: sp.csr_array
    costs: Array
    leader_slopes: sp.csr_array
    leader_costs: Array

    def at(self, x: Array) -> tuple[Array, Array]:
        work.charge(work.PRODUCT, self.slopes.nnz)
        return self.slopes @ x + self.costs, self.leader_slopes @ x + self.leader_costs

    def combined(self, amounts: sp.csr_array) -> "Costs":
        return Costs(*(amounts @ part for part in vars(self).values()))


@dataclass(frozen=True)
class ChoiceSet:
    """Each group takes its cheapest option. Besides, the leader pays `direct_costs @ x + constant`.

    `weights` have an entry for each group, which then minimises its own cost plus so many times the leader's.
    """

    entries: Costs
    """Of a unit of each of the followers' variables."""
    direct_costs: Array
    constant: float
    networks: tuple[Network, ...]
    """Those of the first groups."""
    arcs: sp.csr_array
    """A row for each arc of the networks, with the response that sends its commodity along it."""
    group: Array
    """Of each option, in rising order."""
    responses: sp.csr_array
    """A row for each option."""

    @cached_property
    def options(self) -> Costs:
        return self.entries.combined(self.responses)

    @cached_property
    def starts(self) -> Array:
        return run_starts(self.group)

    @cached_property
    def tie_weights(self) -> Array:
        """Weights so small that the leader's cost only decides ties."""
        options = self.options
        own = self._largest(options.slopes, options.costs)
        leaders = self._largest(options.leader_slopes, options.leader_costs)
        return _TIE_WEIGHT * (own / np.where(leaders > 0, leaders, 1.0) + (own == 0))

    @cached_property
    def even_weights(self) -> Array:
        """Weights at which a group minds the prices as much as the leader does, so that a toll cancels its revenue."""
        own, leaders = self._largest(self.options.slopes), self._largest(self.options.leader_slopes)
        return np.divide(own, leaders, where=own * leaders > 0, out=self.tie_weights / _TIE_WEIGHT)

    def _largest(self, slopes: sp.csr_array, constants: Array | float = 0.0) -> Array:
        return np.maximum.reduceat(abs(slopes).sum(axis=1) + np.abs(constants), self.starts)

    def _weighed(self, x: Array, weights: Array) -> Array:
        costs, leader_costs = self.options.at(x)
        return costs + weights[self.group] * leader_costs

    def chosen(self, x: Array, weights: Array) -> Array:
        """The place of each group's choice within the group, which stays the same as the set grows."""
        return least_in_runs(self._weighed(x, weights), self.starts) - self.starts

    def marks(self, chosen: Array) -> Array:
        """One for the chosen options, and zero for the others."""
        return np.bincount(self.starts + chosen, minlength=len(self.group))

    def value(self, x: Array, chosen: Array) -> float:
        """The leader's cost."""
        return float(self.direct_costs @ x + self.options.at(x)[1][self.starts + chosen].sum() + self.constant)

    def extended(self, x: Array, weights: Array) -> "ChoiceSet | None":
        """With the shortest paths at x that are cheaper than all known ones. None if there is no such path."""
        if not self.networks:
            return None
        costs, leader_costs = (self.arcs @ side for side in self.entries.at(x))
        count, sizes = len(self.networks), [len(network.tails) for network in self.networks]
        lengths = costs + weights[:count].repeat(sizes) * leader_costs
        paths = shortest_paths(self.networks, np.maximum(lengths, _LEAST_LENGTH * costs))
        known = np.minimum.reduceat(self._weighed(x, weights), self.starts)[:count]
        new = np.flatnonzero(paths @ lengths < known - LP_ACCURACY * (paths @ np.abs(lengths)))
        return self.including(new, paths[new] @ self.arcs) if len(new) else None

    def including(self, groups: Array, responses: sp.csr_array) -> "ChoiceSet":
        group = np.append(self.group, groups)
        order = np.argsort(group, kind="stable")
        return replace(self, group=group[order], responses=sp.vstack([self.responses, responses], format="csr")[order])


@fact
def find_choice_set(structure: Structure) -> ChoiceSet | None:
    """All items, and the shortest paths at the least and the greatest costs, for discrete choices.

    None if the leader closes options or has an objective that is not bilinear, or if a commodity has no path.
    """
    x, kinds, terms = structure.form.leader.symbol, structure.discrete_choices, bilinear_terms(structure.form)
    if terms is None or any(isinstance(kind, Choice) and not kind.gates.is_constant for kind in kinds):
        return None
    direct_costs, leader_costs = np.split(terms.linear.toarray()[0], [x.size])
    size = len(leader_costs)
    products = sp.csr_array((terms.products.toarray()[0], (terms.right - x.size, terms.left)), shape=(size, x.size))
    slopes = sp.vstack([Tape(kind.cost).slopes([x]) for kind in kinds], format="csr")
    entries = Costs(slopes, join(kind.cost.constant for kind in kinds), products, leader_costs)
    ends, none = np.cumsum([kind.cost.size for kind in kinds]), sp.csr_array((0, size))
    units = [sp.eye_array(kind.cost.size, size, k=end - kind.cost.size) for kind, end in zip(kinds, ends, strict=True)]
    flows = [(kind, unit) for kind, unit in zip(kinds, units, strict=True) if isinstance(kind, Flow)]
    networks = tuple(flow.network for flow, _ in flows)
    arcs = sp.vstack([none, *(unit * flow.amount for flow, unit in flows)], format="csr")
    choices = ChoiceSet(entries, direct_costs, float(terms.constant[0]), networks, arcs, np.zeros(0, dtype=int), none)
    for side in (0, 1) if flows else ():
        paths = shortest_paths(networks, join(flow.cost_range[side] for flow, _ in flows))
        found = np.flatnonzero(np.diff(paths.indptr))
        choices = choices.including(found, paths[found] @ arcs)
    if len(np.unique(choices.group)) < len(flows):
        return None
    count, groups, items = len(flows), [], [none]
    for kind, unit in zip(kinds, units, strict=True):
        if isinstance(kind, Choice):
            groups += [count + kind.group, count + np.flatnonzero(kind.abstain)]  # Abstaining is one more option.
            items += [sp.diags_array(kind.size) @ unit, sp.csr_array((kind.abstain.sum(), size))]
            count += len(kind.abstain)
    return choices.including(join(groups).astype(int), sp.vstack(items, format="csr"))
