"""When should a battery trade, if it is large enough to move the price?"""

from types import SimpleNamespace

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import bilevel_dsl as bl


def data(hours=24, plants=20):
    random = np.random.default_rng(0)
    capacity, cost = np.round(random.uniform(200, 600, plants)), np.round(np.geomspace(10, 180, plants))
    demand = np.round(
        capacity.sum() * (0.55 - 0.25 * np.cos(np.linspace(0, 2 * np.pi, hours)) + 0.05 * random.random(hours))
    )
    return SimpleNamespace(capacity=capacity, cost=cost, demand=demand, power=500.0, energy=2000.0, efficiency=0.9)


def model(d):
    hours = len(d.demand)
    charge = cp.Variable(hours, name="charge", bounds=[0, d.power])
    discharge = cp.Variable(hours, name="discharge", bounds=[0, d.power])
    output = cp.Variable((len(d.cost), hours), name="output", nonneg=True)
    balance = d.demand + charge - discharge - cp.sum(output, axis=0) == 0
    market = bl.Follower(output, cp.Minimize(cp.sum(d.cost @ output)), [balance, output <= d.capacity[:, None]])
    stored = cp.cumsum(d.efficiency * charge - discharge)
    profit = market.dual(balance) @ (discharge - charge)
    return bl.Problem(bl.Leader([charge, discharge], cp.Maximize(profit), [stored >= 0, stored <= d.energy]), market)


def picture(d, problem, result):
    charge, discharge = problem.leader.variables
    figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
    top.stairs(problem.followers[0].constraints[0].dual_value, baseline=None)
    bottom.stairs(discharge.value - charge.value, fill=True)
    top.set(ylabel="price per MWh")
    bottom.set(xlabel="hour", ylabel="sold, in MW")
    return figure


if __name__ == "__main__":
    from gallery import show

    show(__file__, data(), model, picture)
