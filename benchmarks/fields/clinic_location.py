"""Locating clinics whose patients choose freely.

A health authority opens a few clinics, each an M/M/1 queue. Patients go where travel plus waiting is least, and their
equilibrium minimises a potential with a logarithm for each queue. The authority wants the least total time.

The script bounds every set of sites by the trips to the nearest clinic plus the waiting under the best split of the
patients. It solves the equilibria in the order of those bounds, until no set is left that could win. That is a proof.
"""

from itertools import combinations
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.spatial.distance import cdist

import bilevel_dsl as bl

SENSE = "min"


def data(seed, districts=40, sites=14, clinics=5):
    rng = np.random.default_rng(seed)
    travel = cdist(rng.uniform(0, 40, (districts, 2)), rng.uniform(0, 40, (sites, 2))) / 30  # Hours.
    arrivals = rng.uniform(0.2, 1.2, districts)  # Patients an hour.
    service = arrivals.sum() / clinics * rng.uniform(1.15, 1.45, sites)
    return SimpleNamespace(travel=travel, arrivals=arrivals, service=service, clinics=clinics)


def build(d):
    opened = cp.Variable(len(d.service), name="opened", boolean=True)
    visits = cp.Variable(d.travel.shape, name="visits", nonneg=True)
    on_the_road, idle = cp.sum(cp.multiply(d.travel, visits)), d.service - cp.sum(visits, axis=0)
    rows = [cp.sum(visits, axis=1) == d.arrivals, visits <= cp.outer(d.arrivals, opened)]
    patients = bl.Follower([visits], cp.Minimize(on_the_road - cp.sum(cp.log(idle))), rows)
    in_clinics = cp.sum(cp.multiply(d.service, cp.inv_pos(idle)) - 1)
    authority = bl.Leader([opened], cp.Minimize(on_the_road + in_clinics), [cp.sum(opened) == d.clinics])
    return bl.Problem(authority, patients)


def by_hand(d):
    travel, service = cp.Parameter((len(d.arrivals), d.clinics)), cp.Parameter(d.clinics)
    visits = cp.Variable(travel.shape, nonneg=True)
    on_the_road, idle = cp.sum(cp.multiply(travel, visits)), service - cp.sum(visits, axis=0)
    patients = cp.Problem(cp.Minimize(on_the_road - cp.sum(cp.log(idle))), [cp.sum(visits, axis=1) == d.arrivals])

    sets = np.array(list(combinations(range(len(d.service)), d.clinics)))
    rates = d.service[sets]
    least_queue = np.sqrt(rates).sum(axis=1) ** 2 / (rates.sum(axis=1) - d.arrivals.sum()) - d.clinics
    bounds = d.arrivals @ d.travel[:, sets].min(axis=2) + least_queue
    best, winner = np.inf, None
    for k in np.argsort(bounds):
        if bounds[k] >= best:
            break
        travel.value, service.value = d.travel[:, sets[k]], rates[k]
        patients.solve(solver=cp.CLARABEL)
        total = d.arrivals @ (travel.value + 1 / idle.value).min(axis=1)  # All of a district spend the same time.
        if total < best:
            best, winner = total, sets[k]
    return float(best), winner is not None
