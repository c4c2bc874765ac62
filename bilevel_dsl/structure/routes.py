"""Shortest paths for network pricing: at given prices, and the list of all that are shortest at some prices.

If a path is cheapest anywhere, it is so with its own arcs at their least cost and all others at their greatest, and so
is each beginning of it. Paths grow by one marked arc at a time, and are dropped when they fail that test. Between
marked arcs they take a shortest way, and which one is of no concern to the leader.

On path enumeration, see Bui, Gendron and Carvalho, "A catalog of formulations for the network pricing problem".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from bilevel_dsl.ir.expression import Array, Box, join
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tolerances import LP_ACCURACY

# Beyond so many marked arcs, unfinished paths or finished ones, the list costs more than the network's own rows.
_MOST_MARKED, _MOST_OPEN, _MOST_ROUTES = 500, 5000, 1500
# The work of Dijkstra's method by the arcs: alone, and with building the graph and tracing the paths.
_DISTANCES, _SHORTEST_PATHS = work.Weight(80, 0.03), work.Weight(1_000, 0.2)


@dataclass(frozen=True)
class Network:
    """The nodes are numbered from zero, and each arc leads from its tail to its head."""

    nodes: int
    tails: Array
    heads: Array
    origin: int
    destination: int


@dataclass(frozen=True)
class Routes:
    """A row for each path: which of the marked arcs it uses, and the cost of its other arcs."""

    uses: Array
    rest: Array


def list_routes(network: Network, marked: Array, costs: Box) -> Routes | None:
    """`costs` holds each arc's least and greatest, which differ only if it is marked. None if no short list exists."""
    if len(marked) > _MOST_MARKED or network.origin == network.destination:
        return None
    tails, heads, least = network.tails[marked], network.heads[marked], costs[0][marked]
    starts, unmarked = np.append(heads, network.origin), costs[0].copy()
    unmarked[marked] = np.inf
    # These have a row for each marked arc's head, and a last one for the origin.
    graphs = (sparse_graph(network.tails, network.heads, weights, network.nodes) for weights in (unmarked, *costs))
    between, cheapest, dearest = (dijkstra(graph, indices=starts) for graph in graphs)
    onward, end = cheapest[:-1, network.destination], network.destination
    # Each unfinished path has its last arc, its marked arcs, its least cost, and the cost of a rival way to each node.
    last, uses, spent, rivals = np.array([-1]), np.zeros((1, len(marked)), dtype=bool), np.zeros(1), dearest[-1:]
    found, rests = [], []
    while len(last):
        is_finished = _is_no_dearer(spent + between[last, end], rivals[:, end])
        found.append(uses[is_finished])
        rests.append((spent + between[last, end] - uses @ least)[is_finished])
        at_tail = spent[:, None] + between[np.ix_(last, tails)]
        at_head = at_tail + least
        work.charge(_DISTANCES, at_head.size)
        goes_on = ~uses & _is_no_dearer(at_tail, rivals[:, tails]) & _is_no_dearer(at_head, rivals[:, heads])
        path, last = np.nonzero(goes_on & _is_no_dearer(at_head + onward, rivals[:, [end]]))
        if len(last) > _MOST_OPEN or sum(map(len, found)) > _MOST_ROUTES:
            return None
        uses, spent = uses[path], at_head[path, last]
        uses[np.arange(len(last)), last] = True
        rivals = np.minimum(rivals[path], spent[:, None] + dearest[last])
    return Routes(np.vstack(found), join(rests)) if any(map(len, found)) else None


def shortest_paths(networks: Sequence[Network], lengths: Array) -> sp.csr_array:
    """A row for each network marks its path among the arcs of all. It is empty if no path has a finite length."""
    firsts = np.cumsum([0, *(network.nodes for network in networks)])
    tails, heads, origins, nodes = (
        np.hstack([getattr(network, field) + first for network, first in zip(networks, firsts, strict=False)])
        for field in ("tails", "heads", "origin", "destination")
    )
    graph = sparse_graph(tails, heads, lengths, firsts[-1])
    distances, before, _ = dijkstra(graph, indices=origins, min_only=True, return_predecessors=True)
    work.charge(_SHORTEST_PATHS, len(tails))
    in_tree = np.flatnonzero((before[heads] == tails) & (distances[tails] + lengths <= distances[heads]))
    entering = np.full(firsts[-1], -1)
    entering[heads[in_tree]] = in_tree
    rows, steps = np.arange(len(networks)), []
    while len(rows):
        arcs = entering[nodes]
        rows, arcs = rows[arcs >= 0], arcs[arcs >= 0]
        steps.append((rows, arcs))
        nodes = tails[arcs]
    rows, arcs = np.hstack(steps)
    return sp.csr_array((np.ones(len(arcs)), (rows, arcs)), shape=(len(networks), len(tails)))


def room_on_arcs(network: Network, arcs: Array, costs: Box, deadline: Deadline) -> Array:
    """How far each of these arcs' cost can be above its least while it is on a shortest path. Negative if it never is.

    Each part of such a path is shortest too. So the parts from the origin or the arc's tail, to its head or the
    destination, cost no more than the way between those nodes does at the greatest costs.
    """
    tails, heads, least = network.tails[arcs], network.heads[arcs], costs[0][arcs]
    cheap, dear = (sparse_graph(network.tails, network.heads, lengths, network.nodes) for lengths in costs)
    before, to_node = (dijkstra(graph, indices=network.origin) for graph in (cheap, dear))
    after, from_node = (dijkstra(graph.T, indices=network.destination) for graph in (cheap, dear))
    around = np.full(len(arcs), np.inf)
    for place in takewhile(lambda _: not deadline.passed, range(len(arcs))):
        around[place] = dijkstra(dear, indices=tails[place])[heads[place]]
        work.charge(_DISTANCES, len(network.tails))
    is_on_a_path = np.isfinite(before[tails] + after[heads])
    before, after = (np.where(is_on_a_path, part, 0.0) for part in (before[tails], after[heads]))
    rivals = np.array(np.broadcast_arrays(around, to_node[heads], from_node[tails], to_node[network.destination]))
    parts = least + np.array([np.zeros(len(arcs)), before, after, before + after])
    is_taken = is_on_a_path & _is_no_dearer(parts, rivals).all(axis=0)
    return np.where(is_taken, np.maximum((rivals - parts).min(axis=0), 0.0), -np.inf)


def _is_no_dearer(cost: Array, rival: Array) -> Array:
    """Paths that an LP could not tell apart are tied, and both are kept."""
    return np.isfinite(cost) & (cost <= rival * (1 + LP_ACCURACY))


def sparse_graph(tails: Array, heads: Array, lengths: Array, nodes: int) -> sp.csr_array:
    """For SciPy's shortest paths. A sparse matrix would add parallel arcs up, so only the shortest of them is kept."""
    order = np.argsort(lengths, kind="stable")[: np.isfinite(lengths).sum()]
    kept = order[np.unique((tails * nodes + heads)[order], return_index=True)[1]]
    return sp.csr_array((lengths[kept], (tails[kept].astype(np.int32), heads[kept].astype(np.int32))), (nodes, nodes))
