"""Bard (1988), written, certified, compiled and solved. The optimum is 17, at x = 1 and y = 0."""

import cvxpy as cp

import bilevel_dsl as bl

# 1. Write the model.
x, y = cp.Variable(name="x", nonneg=True), cp.Variable(name="y", nonneg=True)
follower = bl.Follower([y], cp.Minimize((y - 1) ** 2 - 1.5 * x * y), [y <= 3 * x - 3, x - 0.5 * y <= 4, x + y <= 7])
leader = bl.Leader([x], cp.Minimize((x - 5) ** 2 + (2 * y + 1) ** 2))
problem = bl.Problem(leader, follower)

# 2. Certify the follower.
print(problem.certify(), end="\n\n")

# 3. Compile a single-level program: "wdp" or "mpec".
program = problem.compile("wdp")
print(program, end="\n\n")

# 4. Solve it with a backend: "ipopt" or "scipy". This gives a raw local iterate, which nothing has checked.
local = program.solve(backend="ipopt", t=1e-6)
print(f"{local.outcome}: {local.value:.4g} at x = {local.point['x'][0]:.4g}", end="\n\n")

# The short way does all of that, checks the point by solving the follower again, and looks for a proof.
result = problem.solve()
print(result)
