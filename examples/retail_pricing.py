"""A retailer sets prices for three periods. Each of three consumers then buys what suits them."""

import cvxpy as cp
import numpy as np

import bilevel_dsl as bl

wholesale = cp.Parameter(3, name="wholesale", value=np.array([2.0, 5, 3]))
worth = np.array([[9.0, 12, 8], [6, 14, 10], [3, 7, 12]])  # Of the first unit, by consumer and period.

price = cp.Variable(3, name="price", bounds=[0, 15])
bought = [cp.Variable(3, name=f"bought{i}", nonneg=True) for i in range(3)]

consumers = [
    bl.Follower([q], cp.Maximize((w - price) @ q - cp.sum_squares(q) / 2)) for w, q in zip(worth, bought, strict=True)
]
problem = bl.Problem(bl.Leader([price], cp.Maximize((price - wholesale) @ sum(bought))), *consumers)
results = [problem.solve(time_limit=5)]
wholesale.value = np.array([4.0, 8, 3])  # The model is not compiled again.
results.append(problem.solve(time_limit=5))
print(*results, sep="\n")
