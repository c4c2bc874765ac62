"""Which products should a shop stock, if a customer who likes several alike takes the one with the least margin?"""

from types import SimpleNamespace

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import bilevel_dsl as bl


def data(products=12, customers=15, shelves=4):
    random = np.random.default_rng(0)
    stars = random.integers(1, 6, (customers, products)).astype(float)
    return SimpleNamespace(stars=stars, margin=random.integers(1, 20, products).astype(float), shelves=shelves)


def model(d):
    stocked = cp.Variable(len(d.margin), name="stocked", boolean=True)
    taken = cp.Variable(d.stars.shape, name="taken", nonneg=True)
    rows = [cp.sum(taken, axis=1) == 1, taken <= stocked[None, :]]
    customers = bl.Follower(taken, cp.Maximize(cp.sum(cp.multiply(d.stars, taken))), rows)
    shop = bl.Leader(stocked, cp.Maximize(cp.sum(taken @ d.margin)), [cp.sum(stocked) == d.shelves])
    return bl.Problem(shop, customers, pessimistic=True)


def picture(d, problem, result):
    figure, axes = plt.subplots(layout="constrained")
    axes.bar(np.arange(len(d.margin)), problem.followers[0].variables[0].value.sum(axis=0) * d.margin)
    axes.set(xlabel="product", ylabel="margin that is certain")
    return figure


if __name__ == "__main__":
    from gallery import show

    show(__file__, data(), model, picture)
