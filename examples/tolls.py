"""Tolls on two roads of a congested network, set for revenue. Drivers settle into a Wardrop equilibrium."""

import cvxpy as cp
import numpy as np

import bilevel_dsl as bl

roads = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (0, 3)]
free_time = np.array([2.0, 6, 1, 5, 2, 14])
congestion = np.array([0.4, 0.2, 0.1, 0.3, 0.4, 0.1])  # Added time for each unit of flow.
tolled = np.eye(len(roads))[:, [0, 4]]
incidence = np.array([[(node == start) - (node == end) for start, end in roads] for node in range(3)])
demand = np.array([10.0, 0, 0])  # From node 0 to node 3.

toll = cp.Variable(2, name="toll", bounds=[0, 12])
flow = cp.Variable(len(roads), name="flow", nonneg=True)

beckmann = (free_time + tolled @ toll) @ flow + congestion @ flow**2 / 2
drivers = bl.Follower([flow], cp.Minimize(beckmann), [incidence @ flow == demand])
operator = bl.Leader([toll], cp.Maximize(toll @ (tolled.T @ flow)))
result = bl.Problem(operator, drivers).solve(time_limit=10)
print(result)
