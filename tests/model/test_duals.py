"""`Follower.dual` of containers."""

import cvxpy as cp
import numpy as np
import pytest

import bilevel_dsl as bl


def market():
    y = cp.Variable(3, name="y", nonneg=True)
    rows = [y[i] >= i + 1 for i in range(3)]
    return y, rows, bl.Follower([y], cp.Minimize(np.array([2, 3, 5]) @ y), rows)


def test_the_multipliers_come_in_the_same_containers():
    y, (a, b, c), follower = market()
    duals = follower.dual({"pair": (c, [a]), 7: b, "none": []})
    assert (type(duals["pair"]), type(duals["pair"][1]), duals["none"]) == (tuple, list, [])
    assert duals[7] is follower.dual(b) is follower.dual(row for row in (a, b))[1]
    assert follower.dual(np.array([[a], [b]]))[1, 0] is duals[7]
    assert follower.dual([y], bound="lower")[0] is follower.dual(y, bound="lower")
    # Each price is its variable's cost.
    revenue = 100 * duals["pair"][0] + 10 * duals[7] + duals["pair"][1][0]
    x = cp.Variable(name="x", bounds=[0, 1])
    assert bl.Problem(bl.Leader([x], cp.Maximize(revenue + x)), follower).solve().value == pytest.approx(533)


def test_a_stranger_is_named_by_its_place():
    y, rows, follower = market()
    with pytest.raises(bl.ModelError, match=r"at \['day'\]\[1\], is not one"):
        follower.dual({"day": [rows[0], y[0] >= 1]})
    with pytest.raises(bl.ModelError, match="no order"):
        follower.dual(set(rows))
    rows.append(rows)
    with pytest.raises(bl.ModelError, match="holds itself"):
        follower.dual(rows)
