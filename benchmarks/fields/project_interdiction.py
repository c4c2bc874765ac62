"""Delaying an adversary's project.

An interdictor spends a budget on delaying tasks. The project's manager then pays to speed tasks up, within a budget of
its own, and finishes as early as the precedences allow. The interdictor wants the latest finish.

The script dualises the manager's linear program into a unit flow along critical paths. The flow through a task is at
most 1, so its product with the decision to delay is linearised exactly, and one MILP gives a proof.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import bilevel_dsl as bl

SENSE = "max"


def data(seed, tasks=120):
    rng = np.random.default_rng(seed)
    links = {(rng.integers(max(0, j - 20), j), j) for j in range(1, tasks) for _ in range(2)}
    links |= {(i, tasks - 1) for i in set(range(tasks - 1)) - {i for i, _ in links}}
    d = SimpleNamespace(weeks=rng.integers(4, 30, tasks).astype(float))
    d.before, d.after = np.array(sorted(links)).T
    d.most_saved, d.price, d.funds = d.weeks * rng.uniform(0.2, 0.6, tasks), rng.uniform(1, 6, tasks), 2.0 * tasks
    d.delay, d.effort, d.budget = np.round(d.weeks * rng.uniform(0.3, 1.5, tasks)), rng.integers(1, 6, tasks), 15
    return d


def build(d):
    hit = cp.Variable(len(d.weeks), name="hit", boolean=True)
    start = cp.Variable(len(d.weeks), name="start", nonneg=True)
    saved = cp.Variable(len(d.weeks), name="saved", bounds=[0, d.most_saved])
    finish = start + d.weeks + cp.multiply(d.delay, hit) - saved
    rows = [start[d.after] >= finish[d.before], d.price @ saved <= d.funds]
    manager = bl.Follower([start, saved], cp.Minimize(finish[-1]), rows)
    return bl.Problem(bl.Leader([hit], cp.Maximize(finish[-1]), [d.effort @ hit <= d.budget]), manager)


def by_hand(d):
    tasks, unit = len(d.weeks), np.eye(len(d.weeks))
    hit, flow = cp.Variable(tasks, boolean=True), cp.Variable(len(d.before), nonneg=True)
    felt, at_limit = cp.Variable(tasks, nonneg=True), cp.Variable(tasks, nonneg=True)
    money = cp.Variable(nonneg=True)  # The weeks that one more unit of funds would save.
    through = unit[:, d.before] @ flow + unit[-1]
    rows = [unit[1:, d.after] @ flow == through[1:], through <= money * d.price + at_limit]
    rows += [felt <= through, felt <= hit, d.effort @ hit <= d.budget]
    finish = d.weeks @ through + d.delay @ felt - d.funds * money - d.most_saved @ at_limit
    milp = cp.Problem(cp.Maximize(finish), rows)
    milp.solve(solver=cp.HIGHS, mip_rel_gap=1e-7)
    return float(milp.value), milp.status == cp.OPTIMAL
