import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import bard, build, example_4_1, example_4_2, scalars

import bilevel_dsl as bl
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.reformulations.revenue import convex_objective


@given(st.integers(0, 9999), st.sampled_from(["none", "u", "v", "y", "sign", "slack"]))
def test_mpec_is_feasible_exactly_when_wdp_and_mdp_are_at_z_equal_y(seed, damage):
    """The data are made so that a chosen point satisfies the KKT conditions; each damage breaks one of them."""
    random = np.random.default_rng(seed)
    x0, y0, v0 = random.normal(size=2), random.normal(size=3), random.normal(size=1)
    A, B, E = random.normal(size=(3, 2)), random.normal(size=(3, 3)), random.normal(size=(1, 3))
    u0, slack = np.array([-1.0 if damage == "sign" else 1.0, 0.5, 0]), np.array([0, damage == "slack", 1.0])
    x, y = cp.Variable(2, name="x"), cp.Variable(3, name="y")
    cost = cp.sum(cp.exp(y)) - (np.exp(y0) + B.T @ u0 + E.T @ v0) @ y
    problem = build(x, y, cp.sum(x), cost, [A @ x + B @ y <= A @ x0 + B @ y0 + slack, E @ y == E @ y0])
    point = {"x": x0, "y": y0, "u": u0, "v": v0}
    if damage in point:
        point[damage] = point[damage] + 0.1
    feasible = [problem.compile("mpec").violation(point) <= 1e-9]
    feasible += [problem.compile(name).violation({**point, "z": point["y"]}) <= 1e-9 for name in ("wdp", "mdp")]
    assert feasible == [damage == "none"] * 3


def test_programs_print_under_the_users_names(reformulation):
    price, amount = cp.Variable(name="price"), cp.Variable(2, name="amount", nonneg=True)
    text = str(build(price, amount, -price * amount[0], cp.sum_squares(amount - price)).compile(reformulation))
    assert "minimise  -price*amount[0]" in text
    assert "amount[1] >= 0" in text
    assert ("z_amount[1]" in text) == (reformulation != "mpec")


def test_affine_and_quadratic_blocks_read_as_sparse_matrices():
    data = bard()[0].compile("mpec").matrices()
    np.testing.assert_allclose(data.hessian.toarray()[:2, :2], [[2, 0], [0, 8]])
    np.testing.assert_allclose(data.cost[:2], [-10, 4])
    np.testing.assert_allclose(data.matrix.toarray()[0], [-1.5, 2, 1, -0.5, 1, -1])
    assert (data.constant, data.offset[0]) == (26, -2)


def test_confinement_removes_the_false_point_of_example_4_1():
    problem, false = example_4_1()[0], (10, 2, -3, 0.1, 3.7)
    assert problem.compile("wdp", confine=False).violation(false) <= 1e-12
    assert problem.compile("wdp").violation(false) == 3


def test_z_is_confined_only_as_far_as_the_proof_needs():
    x, y = scalars((0, 1), (1, 5))

    def z_bounds(cost):
        block = next(block for block in build(x, y, x, cost).compile().variables if block.name == "z")
        return block.lower[0], block.upper[0]

    assert z_bounds((y - x) ** 2) == (-np.inf, np.inf)
    assert z_bounds(y**3 - x * y) == (1, np.inf)
    assert z_bounds(y - cp.log(y)) == (0, np.inf)


def test_mfcq_of_example_4_1():
    program = example_4_1()[0].compile("wdp", confine=False)
    assert program.mfcq((8, 0, -3, 0, 1))
    for x in (1, 8, 20):
        assert program.violation((x, 0, 0, 0, 1)) == 0
        assert not program.mfcq((x, 0, 0, 0, 1))
    assert not example_4_1()[0].compile("mpec").mfcq((8, 0, 0, 1))


def test_stationarity_of_example_4_2():
    problem = example_4_2()[0]
    assert problem.compile("mpec").stationarity((0, 1, 0, 0)) == "S"
    assert problem.compile("mpec").kkt_residual((0, 1, 0, 0)) <= 1e-9
    assert problem.compile("wdp").violation((0, 1, 1, 0, 0)) == 0
    assert problem.compile("wdp").kkt_residual((0, 1, 1, 0, 0)) > 1


@pytest.mark.parametrize(
    ("slopes", "kind"), [((-1, 2), "S"), ((0, -1), "M"), ((1, -2), "C"), ((1, -1), "M"), ((1, 1), "W")]
)
def test_kinds_of_stationarity(slopes, kind):
    """With y = max(x, 0) and u = y - x, the cost a x + b y is (a + b) y - a u: those are the pair's multipliers."""
    x, y = scalars(y_bounds=(0, None))
    program = build(x, y, slopes[0] * x + slopes[1] * y, (y - x) ** 2 / 2).compile("mpec")
    assert program.stationarity((0, 0, 0)) == kind
    assert program.stationarity((1, 0, 0)) is None


def test_a_point_of_the_wrong_size_is_refused():
    with pytest.raises(bl.OptionError, match=r"x \(1\), y \(1\), u \(4\)"):
        bard()[0].compile("mpec").mfcq([1, 2])


def test_revenue_becomes_convex_and_keeps_its_value_where_the_follower_is_optimal():
    """The buyer takes y = max(3 - x, 0), with u = max(x - 3, 0). Where it is stationary, -x y + u y = y^2 - 3 y."""
    x, y = scalars((0, None), (0, None))
    form = build(x, y, -x * y, y**2 / 2 + (x - 3) * y)._form()
    (follower,), tape = form.followers, Tape(convex_objective(form))
    for price, bought, multiplier in [(1.0, 2.0, 0.0), (5.0, 0.0, 2.0), (2.0, 4.0, 3.0)]:
        values = {form.leader.symbol: price, follower.symbol: bought, follower.u: multiplier, follower.v: []}
        assert tape({s: np.array(v, ndmin=1) for s, v in values.items()}) == pytest.approx([bought**2 - 3 * bought])


def test_a_cost_is_not_traded_for_a_negative_multiple_of_the_gap():
    x, y = scalars((0, None), (0, 1))
    form = build(x, y, x * y, (x - 3) * y)._form()
    assert convex_objective(form) is form.leader.objective
