"""Lists the paths that can be cheapest at some prices (Bui, Gendron and Carvalho, 2022).

If a path is cheapest anywhere, it is so with its own arcs at their least cost and all others at their greatest, and so
is each beginning of it. Paths grow by one marked arc at a time, and are dropped when they fail that test. Between
marked arcs they take a shortest way, and which one is of no concern to the leader.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from bilevel_dsl.ir.expression import Array, Box, join

TIED = 1e-9
"""Paths whose costs differ by this share are tied, and both are kept. Rounding in a sum of costs is far smaller."""

# Beyond so many marked arcs, unfinished paths or finished ones, the list costs more than the network's own rows.
_MOST_MARKED, _MOST_OPEN, _MOST_ROUTES = 500, 5000, 1500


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
    between, cheapest, dearest = (_distances(network, weights, starts) for weights in (unmarked, *costs))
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
        goes_on = ~uses & _is_no_dearer(at_tail, rivals[:, tails]) & _is_no_dearer(at_head, rivals[:, heads])
        path, last = np.nonzero(goes_on & _is_no_dearer(at_head + onward, rivals[:, [end]]))
        if len(last) > _MOST_OPEN or sum(map(len, found)) > _MOST_ROUTES:
            return None
        uses, spent = uses[path], at_head[path, last]
        uses[np.arange(len(last)), last] = True
        rivals = np.minimum(rivals[path], spent[:, None] + dearest[last])
    return Routes(np.vstack(found), join(rests)) if any(map(len, found)) else None


def _is_no_dearer(cost: Array, rival: Array) -> Array:
    return np.isfinite(cost) & (cost <= rival * (1 + TIED))


def _distances(network: Network, weights: Array, starts: Array) -> Array:
    order = np.argsort(weights)[: np.isfinite(weights).sum()]
    # A sparse matrix would add parallel arcs up, so only the cheapest of them is kept.
    arcs = order[np.unique((network.tails * network.nodes + network.heads)[order], return_index=True)[1]]
    ends = network.tails[arcs].astype(np.int32), network.heads[arcs].astype(np.int32)
    return np.asarray(dijkstra(sp.csr_array((weights[arcs], ends), shape=(network.nodes,) * 2), indices=starts))
