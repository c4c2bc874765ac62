"""A hospital that keeps pairs out of a kidney exchange.

The hospital chooses which of its patient-donor pairs to report, and may run exchanges among the others itself. The
pool then packs cycles of two or three pairs for the highest score. The hospital counts its own patients' transplants.

The script lets the hospital choose the pool's cycles too, and adds a cut for each better packing that the pool finds:
the pool scores at least what is left of that packing without the withheld pairs. It ends with a proof.
"""

from itertools import permutations
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import bilevel_dsl as bl

SENSE = "max"


def data(seed, pairs=36, own=15):
    rng = np.random.default_rng(seed)
    fits = rng.random((pairs, pairs)) < rng.choice([0.05, 0.25], pairs)  # Half of the patients are hard to match.
    points = rng.integers(1, 20, (pairs, pairs))
    tours = (tour for size in (2, 3) for tour in permutations(range(pairs), size) if tour[0] == min(tour))
    cycles = [tour for tour in tours if all(fits[tour[k - 1], tour[k]] for k in range(len(tour)))]
    if not any(max(cycle) < own for cycle in cycles):  # Draw again until the hospital has an exchange of its own.
        return data(rng, pairs, own)
    member = np.array([np.isin(np.arange(pairs), cycle) for cycle in cycles], dtype=float).T
    score = np.array([points[cycle, np.roll(cycle, 1)].sum() for cycle in cycles])
    return SimpleNamespace(own=member[:own], others=member[own:], score=score)


def build(d):
    inside = d.own[:, ~d.others.any(axis=0)]
    reported = cp.Variable(len(d.own), name="reported", boolean=True)
    at_home = cp.Variable(inside.shape[1], name="at_home", boolean=True)
    pooled = cp.Variable(len(d.score), name="pooled", boolean=True)
    pool = bl.Follower([pooled], cp.Maximize(d.score @ pooled), [d.own @ pooled <= reported, d.others @ pooled <= 1])
    transplants = cp.sum(inside @ at_home) + cp.sum(d.own @ pooled)
    hospital = bl.Leader([reported, at_home], cp.Maximize(transplants), [inside @ at_home <= 1 - reported])
    return bl.Problem(hospital, pool)


def by_hand(d):
    inside = d.own[:, ~d.others.any(axis=0)]
    reported, at_home = cp.Variable(len(d.own), boolean=True), cp.Variable(inside.shape[1], boolean=True)
    pooled, present = cp.Variable(len(d.score), boolean=True), cp.Parameter(len(d.own))
    ours = cp.sum(d.own @ pooled)
    tie_broken = cp.Maximize((len(d.own) + 1) * d.score @ pooled + ours)
    pool = cp.Problem(tie_broken, [d.own @ pooled <= present, d.others @ pooled <= 1])
    intact = cp.Variable(len(d.score), nonneg=True)  # At least 1 for a cycle whose pairs are all reported.
    rows = [d.own @ pooled <= reported, d.others @ pooled <= 1, inside @ at_home <= 1 - reported]
    rows.append(intact >= 1 - (1 - reported) @ d.own)
    transplants, best = cp.sum(inside @ at_home) + ours, 0
    while True:
        bound = round(cp.Problem(cp.Maximize(transplants), rows).solve(solver=cp.HIGHS))
        if bound <= best:
            return float(best), True
        present.value = reported.value.round()
        pool.solve(solver=cp.HIGHS, mip_rel_gap=0)
        best = max(best, round(float(transplants.value)))
        rows.append(d.score @ pooled >= (d.score * pooled.value.round()) @ intact)
