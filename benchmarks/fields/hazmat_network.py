"""Network design for hazardous materials.

A government closes roads to dangerous goods. Each carrier then takes its shortest open route, and the government wants
the fewest people exposed along those routes.

The script is a cutting-plane method. A MILP routes the shipments at least risk. Wherever a stretch of a route has a
shorter open alternative, a cut forbids any carrier that stretch while the alternative is open. It ends with a proof.
"""

from itertools import combinations, pairwise
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import Delaunay

import bilevel_dsl as bl

SENSE = "min"


def data(seed, towns=50, carriers=25):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 100, (towns, 2))
    roads = np.array(
        sorted({pair for corners in Delaunay(places).simplices for pair in combinations(sorted(corners), 2)})
    )
    length = np.linalg.norm(places[roads[:, 0]] - places[roads[:, 1]], axis=1)
    exposed = length * rng.lognormal(0, 0.7, len(roads))
    arcs, road = np.vstack([roads, roads[:, ::-1]]), np.tile(np.arange(len(roads)), 2)
    trips = np.array([rng.choice(towns, 2, replace=False) for _ in range(carriers)])
    unit = np.eye(towns)
    d = SimpleNamespace(arcs=arcs, road=road, length=length[road], exposed=exposed[road], trips=trips)
    d.incidence, d.supply = unit[:, arcs[:, 0]] - unit[:, arcs[:, 1]], unit[trips[:, 0]] - unit[trips[:, 1]]
    d.trucks = rng.integers(5, 50, carriers)
    return d


def build(d):
    allowed = cp.Variable(len(d.arcs) // 2, name="allowed", boolean=True)
    carriers, risk = [], 0
    for k, supply in enumerate(d.supply):
        route = cp.Variable(len(d.arcs), name=f"route{k}", nonneg=True)
        rows = [d.incidence @ route == supply, route <= allowed[d.road]]
        carriers.append(bl.Follower([route], cp.Minimize(d.length @ route), rows))
        risk += d.trucks[k] * (d.exposed @ route)
    return bl.Problem(bl.Leader([allowed], cp.Minimize(risk)), *carriers)


def shortcuts(d, routes):
    """Pairs of a stretch that is driven and a shorter, disjoint one on the roads in use, as lists of arcs."""
    number = {tuple(arc): a for a, arc in enumerate(d.arcs)}
    lengths = np.zeros((len(d.incidence),) * 2)
    lengths[tuple(d.arcs.T)] = d.length * np.isin(d.road, d.road[routes.any(axis=0)])
    before, found = shortest_path(lengths, return_predecessors=True)[1], set()
    for (origin, destination), route in zip(d.trips, routes, strict=True):
        after, path = dict(d.arcs[route]), [origin]
        while path[-1] != destination:
            path.append(after[path[-1]])
        for i, j in combinations(range(len(path)), 2):
            short = [path[j]]
            while short[0] != path[i]:
                short.insert(0, before[path[i], short[0]])
            driven, other = (tuple(number[arc] for arc in pairwise(p)) for p in (path[i : j + 1], short))
            if not set(driven) & set(other) and d.length[list(other)].sum() < d.length[list(driven)].sum() - 1e-9:
                found.add((driven, other))
    return [(list(driven), list(other)) for driven, other in sorted(found)]


def by_hand(d):
    allowed = cp.Variable(len(d.arcs) // 2, boolean=True)
    routes = cp.Variable((len(d.trips), len(d.arcs)), boolean=True)
    rows = [routes @ d.incidence.T == d.supply, routes <= allowed[d.road][None, :]]
    while True:
        master = cp.Problem(cp.Minimize(d.trucks @ routes @ d.exposed), rows)
        master.solve(solver=cp.HIGHS, mip_rel_gap=1e-7)
        chosen = routes.value > 0.5
        if not (cuts := shortcuts(d, chosen)):
            return float(d.trucks @ chosen @ d.exposed), master.status == cp.OPTIMAL
        for driven, other in cuts:
            rows.append(cp.sum(1 - routes[:, driven], axis=1) + cp.sum(1 - allowed[d.road[other]]) >= 1)
