"""Where do the prices of rival retailers settle? Each answers the others in turn, whose prices are a parameter."""

from types import SimpleNamespace

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import bilevel_dsl as bl


def data(retailers=3, households=100):
    random = np.random.default_rng(0)
    worth = random.uniform(20, 60, (households, 1)) + random.uniform(0, 10, (households, retailers))
    return SimpleNamespace(worth=worth, cost=np.linspace(10, 16, retailers))


def model(d, retailer, posted):
    price = cp.Variable(name="price", bounds=[0, 60])
    bought = cp.Variable(d.worth.shape, name="bought", nonneg=True)
    is_own = np.eye(len(d.cost))[retailer]
    bill = cp.sum(bought @ (price * is_own + cp.multiply(1 - is_own, posted)))
    satiety = (cp.sum_squares(bought) + cp.sum_squares(cp.sum(bought, axis=1))) / 2
    households = bl.Follower(bought, cp.Maximize(cp.sum(cp.multiply(d.worth, bought)) - satiety - bill))
    return bl.Problem(bl.Leader(price, cp.Maximize((price - d.cost[retailer]) * cp.sum(bought @ is_own))), households)


def best_responses(d, rounds=20):
    """The prices after each round, until none moves by a cent. In general, such rounds need not settle."""
    posted = cp.Parameter(len(d.cost), name="posted", value=d.cost)
    problems, path = [model(d, retailer, posted) for retailer in range(len(d.cost))], [d.cost]
    while len(path) == 1 or (len(path) <= rounds and np.abs(path[-1] - path[-2]).max() > 0.01):
        for retailer, problem in enumerate(problems):
            problem.solve(method="descent")
            posted.value = np.where(np.arange(len(d.cost)) == retailer, problem.leader.variables[0].value, posted.value)
        path.append(posted.value)
    return np.array(path)


if __name__ == "__main__":
    path = best_responses(data())
    print(f"prices {path[-1].round(2)} after {len(path) - 1} rounds")
    figure, axes = plt.subplots(layout="constrained")
    axes.plot(path, ".-")
    axes.set(xlabel="round", ylabel="price")
    figure.savefig("competition.png", dpi=70)
