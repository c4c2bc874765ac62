"""A generator chooses its bid in a three-node market with line limits, and is paid the price at its node."""

import cvxpy as cp
import numpy as np

import bilevel_dsl as bl

cost, rivals = 10.0, np.array([24.0, 60.0])
capacity, load = np.array([150.0, 200, 200]), np.array([0.0, 0, 150])
limit = np.array([100.0, 100, 70])
lines = np.array([[1.0, -1, 0], [1, 0, -1], [0, 1, -1]])  # Equal susceptances, from node to node.

bid = cp.Variable(name="bid", bounds=[0, 100])
output = cp.Variable(3, name="output", bounds=[0, capacity])
angle = cp.Variable(3, name="angle")

balance = load + lines.T @ lines @ angle - output == 0  # Written so that its multiplier is the price.
dispatch = bl.Follower(
    [output, angle],
    cp.Minimize(bid * output[0] + rivals @ output[1:]),
    [balance, lines @ angle <= limit, lines @ angle >= -limit, angle[2] == 0],
)
price = dispatch.dual(balance)
generator = bl.Leader([bid], cp.Maximize((price[0] - cost) * output[0]))
result = bl.Problem(generator, dispatch).solve(time_limit=10)
print(result)
print("nodal prices:", balance.dual_value)
