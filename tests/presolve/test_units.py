"""A model means the same in any units. Expected values come from enumeration, or are derived beside each model."""

import cvxpy as cp
import numpy as np
import pytest
from enumeration import by_active_sets
from hypothesis import given, settings
from hypothesis import strategies as st
from models import build, random_linear, scalars

import bilevel_dsl as bl


def in_random_units(seed, curvature):
    """`random_linear` with a unit for each variable, row and objective, and with idle bounds and rows."""
    data, random = random_linear(2, 2, 3, seed, curvature)[3], np.random.default_rng(seed)

    def unit():
        return 10 ** random.uniform(-6, 6)

    def variables():
        raw, values, rows = [], [], []
        for _ in range(2):
            size, idle = unit(), random.random() < 0.5
            reach = size * (10 ** random.uniform(8, 20) if idle else 2)
            raw.append(cp.Variable(bounds=[-reach, reach]))
            values.append(raw[-1] / size)
            rows += [(side * (own := unit())) * values[-1] <= 2 * own for side in (1, -1) if idle]
        return raw, cp.hstack(values), rows

    (X, x, leaders), (Y, y, followers) = variables(), variables()
    for A, B, b in zip(data["A"], data["B"], data["b"], strict=True):
        followers.append((own := unit()) * (A @ x + B @ y) <= own * b)
    followers.append(cp.sum(x) + cp.sum(y) <= 10 ** random.uniform(8, 18))
    cost, worth = unit() * (data["d"] @ y + curvature / 2 * cp.sum_squares(y)), unit()
    return build(X, Y, worth * (data["c"] @ x + data["e"] @ y), cost, followers, leaders), worth, data


@pytest.mark.parametrize("method", ["auto", "global"])
@settings(max_examples=10)
@given(st.integers(0, 9999), st.sampled_from([0.0, 0.5]))
def test_random_units_and_idle_bounds_change_nothing(method, seed, curvature):
    problem, worth, data = in_random_units(seed, curvature)
    result, best = problem.solve(method=method), by_active_sets(data)
    assert (result.status, result.value / worth) == ("optimal", pytest.approx(best, rel=2e-4, abs=2e-4))
    assert result.bound / worth <= best + 1e-6
    assert problem.verify().feasible


@pytest.mark.parametrize("origin", [0, 1e3, -1e7])
@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_free_variables_far_from_zero(origin, unit):
    """y = log x, and x - 3 y is least at x = 3."""
    X, Y = scalars(((origin + 1) * unit, (origin + 10) * unit))
    x, y = X / unit - origin, Y / unit - origin
    problem = build(X, Y, x - 3 * y, cp.exp(y) - x * y)
    result = problem.solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(3 - 3 * np.log(3), abs=1e-4))
    assert y.value == pytest.approx(np.log(x.value), abs=1e-6)
    assert problem.verify().feasible


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_multipliers_rays_and_reports_come_back_in_the_users_units(unit):
    """y = max(2 x - 6, 0), at a cost of 3 for each. Beyond x = 3, the leader gains 1 for each x without end."""
    X, Y = scalars((0, None), (0, None))
    row = 2 * X - 6 * unit <= Y
    problem = build(X, Y, X - Y, 3 / unit * Y, [row])
    result = problem.solve()
    assert result.status == "unbounded"
    assert result.ray["y"] == pytest.approx(2 * result.ray["x"])
    bounded = build(X, Y, X - 2 * Y, 3 / unit * Y, [row], [5 * unit >= X]).solve()
    assert (X.value, Y.value, row.dual_value) == pytest.approx((5 * unit, 4 * unit, 3 / unit))
    assert f"x = {5 * unit:.6g}" in str(bounded)
    assert f"{6 * unit:.6g}" in str(problem.compile("mpec"))


def test_a_far_bound_that_is_reached():
    """The rows suggest values near 3, but y = x and the leader goes to its bound."""
    x, y = scalars((0, 1e12), (0, None))
    problem = build(x, y, cp.Maximize(y), y, [y >= x, x + y >= 3])
    result = problem.solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(1e12))
    assert problem.verify().feasible


def test_a_followers_far_bound_that_is_reached():
    """Below a price of 1 the follower takes all it can, and the leader gets x - 2; above it, x at best."""
    x, y = scalars((0, 2), (0, 1e10))
    result = build(x, y, x - 2e-10 * y, (x - 1) * y, [y >= x - 1]).solve()
    assert result.value == pytest.approx(-2) and result.bound <= -2 + 1e-6


def test_a_large_constant_in_the_objective_hides_nothing():
    """y = min(x, 3), and the least of (x - 5)^2 + (y - 1)^2 is 4."""
    x, y = scalars()
    result = build(x, y, (x - 5) ** 2 + (y - 1) ** 2 + 1e13, (y - x) ** 2, [y <= 3]).solve(method="global")
    assert (result.status, x.value) == ("optimal", pytest.approx(5, abs=1e-2))


def test_negligible_coefficients_set_no_scale():
    """Most entries of a narrow kernel are below 1e-30. The follower solves K y = x, which the leader wants at one."""
    kernel = np.exp(-3.0 * np.subtract.outer(np.arange(15), np.arange(15)) ** 2)
    x, y = cp.Variable(15), cp.Variable(15)
    build(x, y, cp.sum_squares(y - 1), cp.sum_squares(kernel @ y - x)).solve(method="direct")
    np.testing.assert_allclose(x.value, kernel.sum(axis=1), atol=1e-5)


@pytest.mark.parametrize("bound", [1e20, 1e30])
def test_a_bound_of_1e20_is_none(bound):
    x, y = scalars((0, bound), (-bound, bound))
    assert build(x, y, -y, y, [y >= x]).solve().status == "unbounded"
    assert build(x, y, -y, y, [y >= x, y <= bound], [x <= bound]).solve().status == "unbounded"


def test_a_files_bound_of_1e20_is_none(tmp_path):
    (tmp_path / "m.mps").write_text("ROWS\n N o\n G r\nCOLUMNS\n x o -1 r -1\n y r 1\nBOUNDS\n UP b x 1e20\nENDATA\n")
    (tmp_path / "m.aux").write_text("N 1\nM 1\nLC 1\nLR 0\nLO 1\nOS 1\n")
    assert bl.read(tmp_path / "m.mps").solve().status == "unbounded"


def test_bounds_assigned_later_count():
    x, y = scalars((0, 10))
    problem = build(x, y, cp.Maximize(y), y, [y >= x])
    for bound in (3, 7):
        x.bounds = [0, bound]
        assert problem.solve().value == pytest.approx(bound)


@pytest.mark.parametrize(
    ("indices", "expected"),
    [([(0, 1)], [[0.5, 0], [0.5, 0.5]]), ([(0, 1), (0, 0)], [[0, 0.5], [0, 0.5]])],
    ids=["a list of entries", "a sequence for each axis"],
)
def test_boolean_entries(indices, expected):
    x, y = cp.Variable((2, 2), boolean=indices), cp.Variable()
    build(x, y, -cp.sum(x), y**2, [], [x <= 0.5]).solve()
    np.testing.assert_allclose(x.value, expected, atol=1e-9)


def test_boolean_entries_that_do_not_exist_are_refused():
    x, y = cp.Variable((2, 2), name="x", boolean=[(0, 1, 2)]), cp.Variable()
    with pytest.raises(bl.ModelError, match="does not name entries of the variable x"):
        build(x, y, cp.sum(x), y**2).solve()
