"""Estimation of an origin-destination matrix from traffic counts.

A planner corrects an old survey of trips so that the flows which it causes match the counts on some links. Drivers
choose among a few routes in a logit equilibrium, which minimises the Beckmann integral plus an entropy.

The script finds the equilibrium by Newton's method on the link flows, and fits the trips by Gauss-Newton steps with the
equilibrium's sensitivities. The optimum is local.
"""

from itertools import pairwise, permutations
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.optimize import least_squares, root
from scipy.sparse.csgraph import yen

import bilevel_dsl as bl

SENSE = "min"


def traced(before, node):
    return [node] if before[node] < 0 else [*traced(before, before[node]), node]


def data(seed, shape=(4, 6), zones=10, choices=4, counters=30):
    rng = np.random.default_rng(seed)
    nodes = np.indices(shape).reshape(2, -1).T
    tails, heads = np.nonzero(np.abs(nodes[:, None] - nodes).sum(axis=2) == 1)
    links = {link: a for a, link in enumerate(zip(tails, heads, strict=True))}
    free, times = rng.uniform(2, 6, len(links)), np.zeros((len(nodes),) * 2)  # Minutes.
    times[tails, heads] = free
    pairs = list(permutations(rng.choice(len(nodes), zones, replace=False), 2))
    paths = [
        traced(tree, pair[1]) for pair in pairs for tree in yen(times, *pair, choices, return_predecessors=True)[1]
    ]
    uses = np.zeros((len(links), len(paths)))
    for r, path in enumerate(paths):
        uses[[links[link] for link in pairwise(path)], r] = 1
    d = SimpleNamespace(uses=uses, serves=np.kron(np.eye(len(pairs)), np.ones(choices)), free=free, dispersion=0.5)
    d.capacity = rng.uniform(800, 1600, len(links))  # Vehicles an hour.
    true = rng.uniform(100, 400, len(pairs))
    flow = equilibrium(d, true)[0]
    d.counted = rng.choice(np.flatnonzero(flow > 100), counters, replace=False)
    d.counts = flow[d.counted] * rng.normal(1, 0.03, counters)
    d.survey = true * rng.uniform(0.5, 1.2, len(pairs))
    return d


def build(d):
    trips = cp.Variable(len(d.survey), name="trips", bounds=[0.2 * d.survey, 3 * d.survey])
    routed = cp.Variable(d.uses.shape[1], name="routed", nonneg=True)
    flow = d.uses @ routed
    beckmann = d.free @ flow + (0.03 * d.free * d.capacity) @ cp.power(flow / d.capacity, 5)
    cost = beckmann - cp.sum(cp.entr(routed)) / d.dispersion
    drivers = bl.Follower([routed], cp.Minimize(cost), [d.serves @ routed == trips])
    misfit = cp.sum_squares(trips - d.survey) + cp.sum_squares(flow[d.counted] - d.counts)
    return bl.Problem(bl.Leader([trips], cp.Minimize(misfit)), drivers)


def equilibrium(d, trips):
    """The link flows, and their derivatives by the trips."""

    def load(flow):
        time = d.free * (1 + 0.15 * (flow / d.capacity) ** 4)
        cost = (time @ d.uses).reshape(len(trips), -1)
        odds = np.exp(-d.dispersion * (cost - cost.min(axis=1, keepdims=True)))
        share = (odds / odds.sum(axis=1, keepdims=True)).ravel()
        per_trip = (d.uses * share) @ d.serves.T
        spread = (d.uses * share * (trips @ d.serves)) @ d.uses.T - (per_trip * trips) @ per_trip.T
        slope = np.eye(len(flow)) + d.dispersion * spread * (0.6 * d.free * flow**3 / d.capacity**4)
        return flow - per_trip @ trips, slope, per_trip

    flow = root(lambda flow: load(flow)[:2], d.capacity, jac=True, method="lm", tol=1e-13).x
    residual, slope, per_trip = load(flow)
    assert np.abs(residual).max() < 1e-6
    return flow, np.linalg.solve(slope, per_trip)


def by_hand(d):
    fit = least_squares(
        lambda trips: np.r_[trips - d.survey, equilibrium(d, trips)[0][d.counted] - d.counts],
        d.survey,
        lambda trips: np.vstack([np.eye(len(trips)), equilibrium(d, trips)[1][d.counted]]),
        bounds=(0.2 * d.survey, 3 * d.survey),
    )
    return float(2 * fit.cost), False
