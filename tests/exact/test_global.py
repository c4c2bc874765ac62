import itertools
import os
import signal
import threading

import cvxpy as cp
import models
import numpy as np
import pytest
from enumeration import by_active_sets, by_points
from hypothesis import given, settings
from hypothesis import strategies as st
from models import build, random_linear, scalars

import bilevel_dsl as bl
from bilevel_backends.scip import ScipBackend
from bilevel_dsl.exact.kkt.search import KKT
from bilevel_dsl.ir import Outcome, Solution

pytestmark = pytest.mark.filterwarnings("ignore::bilevel_dsl.BilevelWarning")
seeds = st.integers(0, 9999)


@pytest.fixture(params=["global", "auto"])
def method(request):
    return request.param


def assert_optimal(result, value):
    assert (result.status, result.value) == ("optimal", pytest.approx(value, abs=2e-4, rel=2e-4))
    assert result.gap <= 1e-4
    assert result.bound == pytest.approx(value, abs=3e-4, rel=3e-4)


@given(seeds, st.sampled_from([0.0, 0.5]))
def test_linear_and_quadratic_followers_agree_with_enumeration(seed, curvature):
    problem, _, _, data = random_linear(2, 2, 3, seed, curvature)
    assert_optimal(problem.solve(method="global"), by_active_sets(data))


@given(seeds, st.sampled_from([0.0, 0.5]), st.lists(st.integers(-6, 6), min_size=4, max_size=4), st.booleans())
def test_scaling_reordering_and_negating_change_nothing(seed, curvature, exponents, negate):
    _, x, y, data = random_linear(2, 2, 3, seed, curvature)
    scales, order = 10.0 ** np.array(exponents), np.random.default_rng(seed).permutation(3)
    cost = scales[3] * (data["d"] @ y + curvature / 2 * cp.sum_squares(y))
    rows = [scales[i] * (data["A"][i] @ x + data["B"][i] @ y) <= scales[i] * data["b"][i] for i in order]
    problem = build(x, y, data["c"] @ x + data["e"] @ y, cp.Maximize(-cost) if negate else cost, rows)
    assert_optimal(problem.solve(), by_active_sets(data))


@settings(max_examples=14)
@given(seeds, st.sampled_from([0, 1]), st.sampled_from([1.0, 1e-6, 1e6, np.pi]))
def test_integer_problems_agree_with_enumeration(seed, curvature, scale):
    random = np.random.default_rng(seed)
    A, B, (c, e, d, k) = random.integers(-4, 5, (2, 2)), random.integers(-4, 5, (2, 2)), random.integers(-5, 6, (4, 2))
    A, b = A * (1 + (scale == np.pi) * random.random((2, 2))), random.integers(0, 8, 2)
    x, y = (cp.Variable(2, integer=True, bounds=[0, 3]) for _ in range(2))
    cost = scale * (d @ y + curvature * (x[0] * y[0] - y[0] * y[1]))
    result = build(x, y, c @ x + e @ y, cost, [scale * (A @ x + B @ y) <= scale * b], [k @ y <= 3]).solve()
    grid = list(itertools.product(range(4), repeat=2))
    expected = by_points(
        grid,
        grid,
        lambda x, y: c @ x + e @ y,
        lambda x, y: d @ y + curvature * (x[0] * y[0] - y[0] * y[1]),
        lambda x, y: (A @ x + B @ y <= b).all(),
        lambda x, y: k @ y <= 3,
    )
    if np.isinf(expected):
        assert result.status == "infeasible"
    else:
        assert_optimal(result, expected)


def test_knapsack_interdiction():
    profit, weight, price = np.random.default_rng(1).integers(1, 30, (3, 7))
    x, y = cp.Variable(7, boolean=True), cp.Variable(7, boolean=True)
    problem = build(x, y, profit @ y, cp.Maximize(profit @ y), [weight @ y <= 50, y <= 1 - x], [price @ x <= 35])
    grid = list(itertools.product((0, 1), repeat=7))
    affordable = [x for x in grid if price @ x <= 35]
    expected = by_points(
        affordable, grid, lambda x, y: profit @ y, lambda x, y: -profit @ y, lambda x, y: weight @ y <= 50 and not x @ y
    )
    assert_optimal(problem.solve(), expected)


def test_a_large_multiplier_is_not_cut_off(method):
    """Pineda and Morales (2019), with a multiplier of a million: y = (x - 1) / 1e-6."""
    x, y = scalars((0, 2), (0, None))
    assert_optimal(build(x, y, cp.Maximize(x + y), y, [x - 1e-6 * y <= 1]).solve(method=method), 1e6 + 2)


def test_an_optimum_without_a_multiplier(method):
    """Dempe and Dutta (2012): only y = 0 is feasible, and the KKT system has a solution only at x = 0."""
    x, y = scalars((-10, 10), (-10, 10))
    assert_optimal(build(x, y, (x - 1) ** 2 + y**2, x**2 * y, [y**2 <= 0]).solve(method=method), 0)


def test_an_optimum_with_an_infinite_slope():
    """At x = 0 the follower has y = 0 and no multiplier. Everywhere y = x."""
    x, y = scalars((0, 1), (0, None))
    assert_optimal(build(x, y, 2 * x - y, -cp.sqrt(y), [y <= x]).solve(), 0)


def test_a_nonconvex_follower(method):
    """Mitsos and Barton (2007): y = -1 until x = 1/4, then sqrt(x). The optimum is at the jump."""
    x, y = scalars((-1, 1), (-1, 1))
    assert_optimal(build(x, y, (x - 0.25) ** 2 + y**2, y**3 / 3 - x * y).solve(method=method), 0.25)


def test_a_tie_that_exists_at_one_x_only():
    """y is free of cost only at x = 1/3; elsewhere it is 0 or an end, which the leader forbids."""
    x, y = scalars((0, 1), (-1, 1))
    assert_optimal(build(x, y, x + y, (3 * x - 1) * y**2, [], [y >= 0.3, y <= 0.6]).solve(), 1 / 3 + 0.3)


@pytest.mark.parametrize(("model", "value"), [(models.bard, 17), (models.example_4_1, 0), (models.fractional, 1.75)])
def test_published_optima_are_proved(model, value, method, capfd):
    assert_optimal(model()[0].solve(method=method), value)
    assert capfd.readouterr() == ("", "")


def test_an_integer_leader(method):
    """y = x / 3, and the nearest whole x to 4.2 is 4."""
    x, y = cp.Variable(name="x", integer=True), cp.Variable(name="y")
    assert_optimal(build(x, y, (y - 1.4) ** 2, (3 * y - x) ** 2).solve(method=method), (4 / 3 - 1.4) ** 2)
    assert x.value == 4


def test_an_infimum_that_is_not_attained():
    """y = ceil(x), so x - y tends to -1 as x falls to 0, where it jumps to 0."""
    x, y = cp.Variable(name="x", bounds=[0, 1]), cp.Variable(name="y", boolean=True)
    result = build(x, y, x - y, y, [y >= x]).solve(work_limit=5)
    assert result.status in ("feasible", "optimal")
    assert result.bound <= -1 + 1e-9 < result.value
    assert y.value == np.ceil(x.value)


@pytest.mark.parametrize("local", ["relaxation", "direct", "search"])
def test_a_local_method_refuses_integers(local):
    x, y = cp.Variable(name="n", integer=True), cp.Variable(name="y")
    with pytest.raises(bl.OptionError, match="variable n is integer"):
        build(x, y, x**2, y**2).solve(method=local)


def test_an_integer_follower_has_no_reformulation():
    x, y = cp.Variable(name="x"), cp.Variable(name="n", integer=True)
    problem = build(x, y, x**2, (y - x) ** 2)
    assert (problem.certify().verdict, problem.certify().justifies) == ("unknown", set())
    with pytest.raises(bl.ModelError, match="n is integer"):
        problem.compile()


def test_infeasible_says_why(method):
    x, y = scalars((0, 1), (0, 2))
    conflict = build(x, y, x, -y, [], [y >= 3]).solve(method=method)
    optimality = build(x, y, x, -y, [], [y <= 1]).solve(method=method)
    assert (conflict.status, optimality.status, x.value) == ("infeasible", "infeasible", None)
    assert "conflict" in conflict.termination and "optimal response" in optimality.termination


@pytest.mark.parametrize("integer", [False, True])
def test_a_follower_that_is_always_unbounded_is_infeasible(integer):
    x, y = cp.Variable(name="x", bounds=[0, 1]), cp.Variable(name="y", integer=integer)
    assert build(x, y, x + y**2, y, [y <= x]).solve().status == "infeasible"


@pytest.mark.parametrize("whole", ["", "x", "xy"])
def test_unbounded_comes_with_a_point_and_a_ray(whole, method):
    x, y = (cp.Variable(name=name, nonneg=True, integer=name in whole) for name in "xy")
    problem = build(x, y, x - y, y, [y >= 2 * x - 6])
    result = problem.solve(method=method)
    assert (result.status, result.bound) == ("unbounded", -np.inf)
    assert problem.verify().feasible
    assert result.ray["y"] == pytest.approx(2 * result.ray["x"]) and result.ray["x"] > 0
    assert y.value == pytest.approx(2 * x.value - 6)


@pytest.mark.parametrize("integer", [False, True])
def test_an_unbounded_relaxation_is_not_an_unbounded_problem(integer, method):
    x, y = cp.Variable(name="x", bounds=[0, 1], integer=integer), cp.Variable(name="y", integer=integer)
    assert_optimal(build(x, y, -y, y, [y >= x]).solve(method=method), -1)


def test_a_nonlinear_unbounded_problem_is_never_optimal():
    x, y = scalars((1, None))
    assert build(x, y, -cp.log(y), y, [y >= x]).solve(work_limit=3).status == "feasible"


@pytest.mark.parametrize("answer", [Solution(Outcome.FAILED, message="LP error"), Solution(Outcome.UNBOUNDED)])
def test_the_best_point_survives_a_failing_solver(monkeypatch, answer):
    monkeypatch.setattr(ScipBackend, "solve", lambda self, request: answer)
    result = models.bard()[0].solve(work_limit=2)
    assert (result.status, result.value) == ("feasible", pytest.approx(17))


def test_a_loose_gap_tolerance_stops_early_and_progress_is_shown(capsys):
    result = random_linear(10, 25, 25, 0)[0].solve(gap_tolerance=10, verbose=True)
    assert result.status == "optimal" and result.bound < result.value
    assert "complementarity" in capsys.readouterr().out


def test_ctrl_c_stops_a_proof(capfd):
    problem = random_linear(20, 60, 60, 0)[0]
    threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
    result = problem.solve(method="global")
    assert result.termination == "interrupted"
    assert capfd.readouterr() == ("", "")


def test_the_square_of_a_long_sum():
    """Each y is x, so the leader has (30 x - 15)^2 - 30 x, which is least at 30 x = 15.5."""
    x, y = cp.Variable(name="x", bounds=[0, 1]), cp.Variable(30, name="y")
    result = build(x, y, (cp.sum(y) - 15) ** 2 - cp.sum(y), cp.sum_squares(y - x), [y >= 0]).solve(method="global")
    assert (result.status, result.value) == ("optimal", pytest.approx(-15.25))
    assert -15.26 < result.bound <= -15.25 + 1e-6


@pytest.mark.parametrize("method", ["global", "auto"])
@pytest.mark.parametrize("curvature", [0.0, 0.5])
def test_revenue_without_end_is_never_optimal(method, curvature):
    """The buyer needs two units at any price, so the revenue 2 x has no maximum."""
    x, y, z = cp.Variable(name="x", nonneg=True), cp.Variable(2, bounds=[0, 4]), cp.Variable(bounds=[0, 4])
    needy = bl.Follower([y], cp.Minimize(x * cp.sum(y) + y[0] + curvature * cp.sum_squares(y)), [cp.sum(y) == 2])
    other = bl.Follower([z], cp.Minimize((x - 1) * z + z**2 / 2))
    problem = bl.Problem(bl.Leader([x], cp.Maximize(x * cp.sum(y) + x * z)), needy, other)
    result = problem.solve(method=method, work_limit=2)
    assert (result.status, result.bound) == ("feasible", np.inf)


def test_an_unconstrained_linear_follower_has_no_response():
    x, y = cp.Variable(name="x", bounds=[0, 3]), cp.Variable(2, name="y")
    problem = build(x, y, x**2 - x * cp.sum(y), y[0] - 2 * y[1])
    assert problem.solve().status == "infeasible"
    assert problem.solve(method="relaxation").status == "unknown"


def test_one_dense_block_leaves_the_others_their_strong_duality(monkeypatch):
    """The follower takes y = 1 and z = min(1, sum(w)), so the leader pays 1. Only y's duality gap tells an LP so."""
    models.only(monkeypatch, exact=[KKT])
    w, y, z = cp.Variable(30, bounds=[0, 1]), cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 1])
    weights = 1 + np.random.default_rng(0).random((20, 30))
    result = build(w, [y, z], y + z, -y - z, [z <= cp.sum(w), z <= weights @ w]).solve(presolve=False)
    assert_optimal(result, 1)
    assert next(step.bound for step in result.history if step.note == "linear relaxation") == pytest.approx(1)
