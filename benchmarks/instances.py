"""Seeded benchmark models, as cvxpy parts from which any tool's problem can be made."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import bilevel_dsl as bl

PAPER_SIZES = {"medium": (50, 40, 60, 50), "large": (50, 40, 100, 80)}


@dataclass
class Model:
    x: cp.Variable
    y: cp.Variable
    leader: cp.Minimize
    leader_rows: list
    follower: cp.Minimize
    follower_rows: list

    def problem(self):
        follower = bl.Follower([self.y], self.follower, self.follower_rows)
        return bl.Problem(bl.Leader([self.x], self.leader, self.leader_rows), follower)


def random_program(family, shape, seed, per_row=10):
    """The paper's test problem, with `shape` = (leader's variables, its rows, follower's variables, its rows).

    "paper" has all data in [0, 1] at density 0.1, and x free. "signed" has data in [-1, 1], dense costs, positive
    right-hand sides, and x in [-10, 10]. "quadratic" adds a sparse convex term to the signed follower's cost.
    """
    n, p, m, q = shape
    generator, signed = np.random.default_rng([seed, *shape]), family != "paper"

    def matrix(rows, columns, density):
        def entries(size):
            return generator.uniform(-1.0 * signed, 1.0, size)

        return sp.random_array((rows, columns), density=density, format="csr", rng=generator, data_sampler=entries)

    def vector(size):
        return matrix(1, size, 1.0 if signed else 0.1).toarray()[0]

    density = min(0.1, per_row / max(n, m))
    x, y = cp.Variable(n, name="x"), cp.Variable(m, name="y")
    cost = vector(m) @ y
    if family == "quadratic":
        cost += 0.05 * cp.sum_squares(matrix(m, m, min(density, 3 / m)) @ y) + 0.005 * cp.sum_squares(y)
    leader_rows = [matrix(p, n, density) @ x <= abs(vector(p)), *[x >= -10, x <= 10] * signed]
    follower_rows = [matrix(q, n, density) @ x + matrix(q, m, density) @ y <= abs(vector(q)), y >= -10, y <= 10]
    return Model(x, y, cp.Minimize(vector(n) @ x + vector(m) @ y), leader_rows, cp.Minimize(cost), follower_rows)


def lasso(seed, samples=60, features=30):
    """The penalty that gives the least error on held-out data."""
    generator = np.random.default_rng(seed)
    data = generator.normal(size=(2 * samples, features))
    targets = data[:, :5] @ generator.normal(size=5) + generator.normal(size=2 * samples)
    x, y = cp.Variable(name="penalty", nonneg=True), cp.Variable(features, name="weights")
    train, test = (cp.sum_squares(data[part] @ y - targets[part]) / samples for part in (np.s_[::2], np.s_[1::2]))
    return Model(x, y, cp.Minimize(test), [x <= 5], cp.Minimize(train / 2 + x * cp.norm1(y)), [])


def tolls(seed, side=5):
    """Revenue from tolls on a third of the roads of a congested grid, crossed from corner to corner."""
    generator, nodes = np.random.default_rng(seed), np.arange(side**2).reshape(side, side)
    starts = np.concatenate([nodes[:, :-1].ravel(), nodes[:-1].ravel()])
    ends = np.concatenate([nodes[:, 1:].ravel(), nodes[1:].ravel()])
    count = len(starts)
    incidence = (np.eye(side**2)[:, starts] - np.eye(side**2)[:, ends])[:-1]
    tolled = np.eye(count)[:, generator.choice(count, count // 3, replace=False)]
    x, y = cp.Variable(count // 3, name="toll", value=np.ones(count // 3)), cp.Variable(count, name="flow")
    free, congestion = generator.uniform(1, 5, count), generator.uniform(0.5, 3, count)
    time = free @ y + cp.sum_squares(cp.multiply(np.sqrt(congestion), y)) + (tolled @ x) @ y
    rows = [incidence @ y == np.eye(1, side**2 - 1)[0], y >= 0]
    return Model(x, y, cp.Minimize(-(tolled @ x) @ y), [x >= 0, x <= 10], cp.Minimize(time), rows)
