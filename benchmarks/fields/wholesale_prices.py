"""Wholesale prices for a retailer who sizes lots.

A supplier, whose costs vary with the season, quotes a price for each month under a contract that caps their mean. The
retailer meets its demand at the least cost of purchases, orders and stock. Each delivery costs the supplier too.

The retailer orders only when its stock is empty, so its plan is a shortest path over the months. The script writes
that path and its potentials as one MILP, with the product of a price and an arc linearised exactly. That is a proof.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import bilevel_dsl as bl

SENSE = "max"


def data(seed, months=18):
    rng = np.random.default_rng(seed)
    season = np.sin(2 * np.pi * (np.arange(months) / months + rng.random()))
    d = SimpleNamespace(demand=rng.integers(40, 160, months), cost=6 + 1.5 * season + rng.uniform(-0.5, 0.5, months))
    d.ordering, d.holding, d.delivery = rng.uniform(100, 250, months), 0.8, 120
    d.lowest, d.highest, d.mean = 7, 14, 10
    return d


def build(d):
    months = len(d.demand)
    price = cp.Variable(months, name="price", bounds=[d.lowest, d.highest])
    bought = cp.Variable(months, name="bought", nonneg=True)
    ordered = cp.Variable(months, name="ordered", boolean=True)
    stock = cp.cumsum(bought - d.demand)
    spent = price @ bought + d.ordering @ ordered + d.holding * cp.sum(stock)
    rows = [stock >= 0, bought <= d.demand.sum() * ordered]
    retailer = bl.Follower([bought, ordered], cp.Minimize(spent), rows)
    profit = (price - d.cost) @ bought - d.delivery * cp.sum(ordered)
    return bl.Problem(bl.Leader([price], cp.Maximize(profit), [cp.mean(price) <= d.mean]), retailer)


def by_hand(d):
    months = len(d.demand)
    first, end = np.triu_indices(months + 1, 1)  # An arc is an order in `first` that lasts until `end`.
    lots = [d.demand[i:j] for i, j in zip(first, end, strict=True)]
    size = np.array([lot.sum() for lot in lots])
    overhead = d.ordering[first] + d.holding * np.array([np.arange(len(lot)) @ lot for lot in lots])
    unit = np.eye(months + 1)

    price, potential = cp.Variable(months, bounds=[d.lowest, d.highest]), cp.Variable(months + 1)
    used, charged = cp.Variable(len(lots), boolean=True), cp.Variable(len(lots))
    leaving = unit[:months, first]
    rows = [cp.mean(price) <= d.mean, (unit[:, first] - unit[:, end]) @ used == unit[0] - unit[-1]]
    rows += [potential[end] - potential[first] <= cp.multiply(size, price[first]) + overhead]
    rows += [charged >= d.lowest * used, charged <= d.highest * used]
    unpaid, skipped = price - leaving @ charged, 1 - leaving @ used
    rows += [unpaid >= d.lowest * skipped, unpaid <= d.highest * skipped]
    rows += [size @ charged + overhead @ used == potential[-1] - potential[0], potential[0] == 0]
    milp = cp.Problem(cp.Maximize(size @ charged - (size * d.cost[first] + d.delivery) @ used), rows)
    milp.solve(solver=cp.HIGHS, mip_rel_gap=1e-7)
    return float(milp.value), milp.status == cp.OPTIMAL
