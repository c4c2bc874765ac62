"""Pricing interference in a network of small cells.

A base station charges for the interference that it receives on each channel, and must keep that under a cap. Each small
cell spreads its power over the channels for the most rate less payment. The cells disturb each other, so they play a
Nash game, whose equilibrium is unique because the coupling is weak.

The script finds the equilibrium by iterative water-filling, and the prices by SLSQP from three starts. The optimum is
local.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

import bilevel_dsl as bl

SENSE = "max"
CHEAPEST, DEAREST = 0.05, 20


def data(seed, cells=8, channels=6):
    """Noise and cross gains are relative to the gain of a cell's own link."""
    rng = np.random.default_rng(seed)
    cross = rng.exponential(1, (cells, cells, channels)) * (1 - np.eye(cells))[:, :, None]
    cross *= 0.6 / cross.sum(axis=1).max()
    d = SimpleNamespace(cross=cross, noise=rng.uniform(0.05, 0.5, (cells, channels)), budget=rng.uniform(2, 5, cells))
    d.leak, d.worth = rng.lognormal(-0.5, 0.6, (cells, channels)), rng.uniform(0.7, 1.5, cells)
    d.cap = cells * rng.uniform(0.15, 0.6, channels)
    return d


def build(d):
    cells, channels = d.noise.shape
    price = cp.Variable(channels, name="price", bounds=[CHEAPEST, DEAREST])
    power = [cp.Variable(channels, name=f"power{i}", nonneg=True) for i in range(cells)]
    leaked = [cp.multiply(d.leak[i], power[i]) for i in range(cells)]
    players = []
    for i in range(cells):
        floor = d.noise[i] + sum(cp.multiply(d.cross[i, j], power[j]) for j in range(cells) if j != i)
        utility = d.worth[i] * cp.sum(cp.log(1 + power[i] / floor)) - price @ leaked[i]
        players.append(bl.Follower([power[i]], cp.Maximize(utility), [cp.sum(power[i]) <= d.budget[i]]))
    return bl.Problem(bl.Leader([price], cp.Maximize(price @ sum(leaked)), [sum(leaked) <= d.cap]), *players)


def equilibrium(d, price, power):
    """Iterate the best responses, in place."""
    for _ in range(200):
        floor = d.noise + np.einsum("ijk,jk->ik", d.cross, power)
        charge, worth = price * d.leak, d.worth[:, None]
        level = np.maximum(worth / (floor + d.budget[:, None]) - charge, 0).max(axis=1, keepdims=True)
        for _ in range(50):  # Newton's method rises to the multiplier of each budget.
            water = worth / (charge + level)
            filled = np.maximum(water - floor, 0)
            excess = np.maximum(filled.sum(axis=1) - d.budget, 0)
            if excess.max() < 1e-13:
                break
            level += (excess / (((filled > 0) * water**2 / worth).sum(axis=1) + 1e-30))[:, None]
        moved, power[:] = np.abs(filled - power).max(), filled
        if moved < 1e-12:
            return power
    raise RuntimeError("Water-filling did not settle.")


def by_hand(d):
    power, known = np.zeros_like(d.noise), {}

    def received(price):
        if (key := price.tobytes()) not in known:
            known[key] = (d.leak * equilibrium(d, price, power)).sum(axis=0)
        return known[key]

    caps = {"type": "ineq", "fun": lambda price: d.cap - received(price)}
    settings = {"method": "SLSQP", "bounds": [(CHEAPEST, DEAREST)] * len(d.cap), "constraints": caps, "tol": 1e-9}
    runs = [minimize(lambda p: -p @ received(p), np.full(len(d.cap), start), **settings) for start in (0.5, 1.5, 4.0)]
    best = min((run for run in runs if (received(run.x) <= d.cap + 1e-7).all()), key=lambda run: run.fun)
    return float(-best.fun), False
