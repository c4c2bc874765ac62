"""Bard (1988). The optimum is 17, at x = 1 and y = 0."""

import cvxpy as cp

import bilevel_dsl as bl

x = cp.Variable(name="x", nonneg=True)
y = cp.Variable(name="y", nonneg=True)

follower = bl.Follower([y], cp.Minimize((y - 1) ** 2 - 1.5 * x * y), [y <= 3 * x - 3, x - 0.5 * y <= 4, x + y <= 7])
leader = bl.Leader([x], cp.Minimize((x - 5) ** 2 + (2 * y + 1) ** 2))
problem = bl.Problem(leader, follower)

print(problem.certify())
result = problem.solve()
print(result)
