"""The three examples of Li, Lin, Zhang and Zhu (2022), and what the paper says of each."""

import warnings

import cvxpy as cp

import bilevel_dsl as bl


def program(x, y, leader, follower, constraints):
    return bl.Problem(bl.Leader([x], cp.Minimize(leader)), bl.Follower([y], cp.Minimize(follower), constraints))


print("Example 3.1: the Lagrangian is not pseudoconvex, yet WDP finds the optimum, 0 at (0, 0).")
x, y = cp.Variable(name="x", nonneg=True), cp.Variable(name="y")
first = program(x, y, 2 * x - y, -cp.exp(-((y - x) ** 2)) + 0.3 * y**2 - 0.6 * x * y, [y >= x])
print(first.certify())
with warnings.catch_warnings(action="ignore", category=bl.BilevelWarning):
    results = [first.solve(method="relaxation")]
print(results[-1])

print("\nExample 4.1: WDP can satisfy MFCQ, which MPEC never does. The optimum is 0 at (8, 0).")
x, y = cp.Variable(name="x", bounds=[1, None]), cp.Variable(name="y", nonneg=True)
second = program(x, y, (x - y - 8) ** 2, y, [y**3 <= x])
print(second.certify())
literal = second.compile("wdp", confine=False)
print(literal)
print("MFCQ at (8, 0, -3, 0, 1):", literal.mfcq((8, 0, -3, 0, 1)))
print("MFCQ at (8, 0, 0, 0, 1), where z = y:", literal.mfcq((8, 0, 0, 0, 1)))
results.append(second.solve(method="relaxation"))
print(results[-1])

print("\nExample 4.2: an S-stationary point of MPEC need not be a KKT point of WDP. The optimum is -9 at (0, 1).")
x, y = cp.Variable(name="x", nonpos=True), cp.Variable(name="y")
third = program(x, y, x**2 - (2 * y + 1) ** 2, (y - 1) ** 2, [3 * x - y - 3 <= 0, x + y - 1 <= 0])
print("stationarity of (0, 1, 0, 0) for MPEC:", third.compile("mpec").stationarity((0, 1, 0, 0)))
print("KKT residual of (0, 1, 1, 0, 0) for WDP:", third.compile("wdp").kkt_residual((0, 1, 1, 0, 0)))
results.append(third.solve(method="relaxation"))
print(results[-1])
