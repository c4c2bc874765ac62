import cvxpy as cp
import numpy as np
import pytest

import bilevel_dsl as bl


def test_a_leader_with_rows_of_its_own_against_rivals_who_leave_markets():
    """In a market with the price a - total, two rivals with the cost 2 each sell max(a - 2 - s, 0) / 3.

    The leader pays nothing and ships s along a chain of markets. Its revenue is s (a - s + 4) / 3 until the rivals
    leave at s = a - 2, and then s (a - s). So the best s is a / 2, a - 2 or (a + 4) / 2, whichever is in the middle.
    """
    choke = np.linspace(3, 12, 40)
    best = np.median([choke / 2, choke - 2, (choke + 4) / 2], axis=0)
    profit = best @ (choke - best - 2 * np.maximum(choke - 2 - best, 0) / 3)
    sales, flow, first, second = (cp.Variable(40, nonneg=True) for _ in range(4))

    def rival(own, other):
        return bl.Follower(own, cp.Maximize((choke - 2 - sales - other) @ own - cp.sum_squares(own)))

    rows = [flow[:-1] - flow[1:] == sales[:-1], flow[-1] == sales[-1]]
    leader = bl.Leader([sales, flow], cp.Maximize((choke - first - second) @ sales - cp.sum_squares(sales)), rows)
    result = bl.Problem(leader, rival(first, second), rival(second, first)).solve(method="descent", work_limit=0.9)
    assert result.value == pytest.approx(profit, rel=1e-7)


def test_kinks_of_the_leader_and_a_row_that_the_first_linearisation_cannot_meet():
    """y = max(x, 0), which is flat at the start. Where y can reach the targets, each unit of x costs the leader 1 / 2.

    So y meets its targets, except for the first, which the row holds one above.
    """
    target = np.linspace(1, 3, 30)
    x, y = cp.Variable(30, bounds=[-1, 5]), cp.Variable(30, nonneg=True)
    x.value = np.append(-0.5, np.full(29, 4.0))
    cost = cp.norm1(y - target) + cp.norm1(x - 0.5) / 2
    leader = bl.Leader(x, cp.Minimize(cost), [y[0] >= 2])
    result = bl.Problem(leader, bl.Follower(y, cp.Minimize(cp.sum_squares(y - x)))).solve(
        method="descent", work_limit=0.6
    )
    assert result.value == pytest.approx(1 + (target.sum() + 1 - 15) / 2, abs=1e-6)
