"""What should a plant bid in each hour, if it is paid the price at its bus in a market with line limits?"""

import cvxpy as cp
import networks
import numpy as np

import bilevel_dsl as bl


def data(buses=60, hours=6):
    random = np.random.default_rng(1)
    d = networks.power_grid(buses, random)
    d.demand = np.outer(d.load, np.linspace(0.7, 1.1, hours))
    d.cost, d.rivals, d.cap = 15.0, np.round(random.uniform(20, 70, len(d.capacity) - 1)), 200.0
    return d


def model(d):
    buses, hours = d.demand.shape
    bid = cp.Variable(hours, name="bid", bounds=[0, 100])
    output = cp.Variable((len(d.capacity), hours), name="output", nonneg=True)
    shed = cp.Variable((buses, hours), name="shed", nonneg=True)
    angle = cp.Variable((buses, hours), name="angle")
    flow = d.lines.T @ angle
    balance = d.demand + d.lines @ flow - d.sites @ output - shed == 0  # Written so that its multiplier is the price.
    market = bl.Follower(
        [output, shed, angle],
        cp.Minimize(bid @ output[0] + cp.sum(d.rivals @ output[1:]) + d.cap * cp.sum(shed)),
        [balance, output <= d.capacity[:, None], flow <= d.limit[:, None], -flow <= d.limit[:, None], angle[0] == 0],
    )
    profit = (market.dual(balance)[0] - d.cost) @ output[0]
    return bl.Problem(bl.Leader(bid, cp.Maximize(profit)), market)


def picture(d, problem, result):
    return bl.plot.profile(result, "bid", index=-1, points=60)


if __name__ == "__main__":
    from gallery import show

    show(__file__, data(), model, picture)
