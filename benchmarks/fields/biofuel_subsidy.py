"""Subsidies for energy crops.

A government pays by the tonne for three energy crops, and wants a given amount of fuel at the least outlay. Each farm
plans its hectares by a linear program, within its land, its labour and the rules of rotation.

The script writes the farms' optimality conditions as one MILP, and the outlay by strong duality. No multiplier times
its resource can exceed the farm's greatest profit, which gives valid big-M constants, and so a proof.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

import bilevel_dsl as bl

SENSE = "min"


def data(seed, farms=8):
    """The crops are wheat, barley, rape and beet for food, then wheat, rape and beet for fuel."""
    rng = np.random.default_rng(seed)
    rotation = np.array([[1, 1, 0, 0, 1, 0, 0], [0, 0, 1, 0, 0, 1, 0], [0, 0, 0, 1, 0, 0, 1]])
    d = SimpleNamespace(farms=[], highest=np.array([80.0, 200.0, 15.0]), litres=np.array([370, 420, 100]))
    for land in rng.uniform(80, 300, farms):
        hours = np.array([9, 8, 10, 25, 9, 10, 25]) * rng.uniform(0.9, 1.1, 7)
        farm = SimpleNamespace(needs=np.vstack([np.ones(7), hours, rotation]))
        farm.has = land * np.array([1, rng.uniform(10, 13), 0.7, 0.25, 0.2])
        farm.margin = np.array([750, 620, 700, 1100, 450, 380, 600]) * rng.uniform(0.8, 1.2, 7)  # Euros a hectare.
        farm.harvest = np.c_[np.zeros((3, 4)), np.diag([8, 3.5, 70] * rng.uniform(0.8, 1.2, 3))]  # Tonnes a hectare.
        d.farms.append(farm)
    d.target = 1400 * sum(farm.has[0] for farm in d.farms)
    return d


def build(d):
    subsidy = cp.Variable(3, name="subsidy", bounds=[0, d.highest])
    farms, tonnes = [], 0
    for k, farm in enumerate(d.farms):
        area = cp.Variable(7, name=f"area{k}", nonneg=True)
        profit = farm.margin @ area + subsidy @ (farm.harvest @ area)
        farms.append(bl.Follower([area], cp.Maximize(profit), [farm.needs @ area <= farm.has]))
        tonnes += farm.harvest @ area
    return bl.Problem(bl.Leader([subsidy], cp.Minimize(subsidy @ tonnes), [d.litres @ tonnes >= d.target]), *farms)


def by_hand(d):
    subsidy = cp.Variable(3, bounds=[0, d.highest])
    rows, outlay, fuel = [], 0, 0
    for farm in d.farms:
        area, rent = cp.Variable(7, nonneg=True), cp.Variable(5, nonneg=True)
        grown, scarce = cp.Variable(7, boolean=True), cp.Variable(5, boolean=True)
        dearest = -linprog(-farm.margin - d.highest @ farm.harvest, farm.needs, farm.has).fun / farm.has
        spare, loss = farm.has - farm.needs @ area, rent @ farm.needs - farm.margin - subsidy @ farm.harvest
        paid = farm.has @ rent - farm.margin @ area
        rows += [spare >= 0, spare <= cp.multiply(farm.has, 1 - scarce), rent <= cp.multiply(dearest, scarce)]
        rows += [loss >= 0, loss <= cp.multiply(dearest @ farm.needs - farm.margin, 1 - grown)]
        rows += [area <= cp.multiply(farm.has[[2, 2, 3, 4, 2, 3, 4]], grown), paid >= 0]
        outlay, fuel = outlay + paid, fuel + d.litres @ farm.harvest @ area
    milp = cp.Problem(cp.Minimize(outlay), [*rows, fuel >= d.target])
    milp.solve(solver=cp.HIGHS, mip_rel_gap=1e-7, mip_feasibility_tolerance=1e-8)
    return float(milp.value), milp.status == cp.OPTIMAL
