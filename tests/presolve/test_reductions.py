"""What each reduction does, and what it must leave alone."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from intruders import drafted
from models import build, network, scalars

import bilevel_dsl as bl


def reduced(problem):
    return problem._prepared()[1].form


def test_a_nonsmooth_atom_in_a_definition():
    """y = pos(3 - x) by soft thresholding, and abs(y - 1) + x / 2 is least at x = 2."""
    (x, y), loss, error = scalars((0, 5)), cp.Variable(), cp.Variable()
    fit = loss == (y - 3) ** 2 / 2 + x * cp.abs(y)
    problem = build([x, error], [y, loss], error + x / 2, loss, [fit], [error == cp.abs(y - 1)])
    result = problem.solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(1, abs=1e-4))
    assert (loss.value, fit.dual_value) == pytest.approx((4, -1), abs=1e-3)
    assert len(reduced(problem).leader.auxiliaries) == 1 and "x = 2" in str(result)
    assert problem.certify().verdict == "certified" and "substituted" in str(problem.certify())
    assert pickle.loads(pickle.dumps(problem)).solve().value == pytest.approx(1, abs=1e-4)
    for refused in (problem.compile, lambda: problem.solve(presolve=False)):
        with pytest.raises(bl.ModelError, match="nonsmooth"):
            refused()


@pytest.mark.parametrize("spelling", ["hinges", "parts"])
def test_hand_made_absolute_values_end_as_the_atom(spelling):
    """Soft thresholding of (3, -2, 0.5) by x = 1 gives (2, -1, 0), which the leader wants."""
    x, data, wanted = cp.Variable(bounds=[0.1, 4]), np.array([3, -2, 0.5]), np.array([2, -1, 0])
    a, b, miss = cp.Variable(3, nonneg=spelling == "parts"), cp.Variable(3, nonneg=True), cp.Variable(3)
    y, size, rows = (a - b, a + b, []) if spelling == "parts" else (a, b, [b >= a, b >= -a])
    cost = cp.sum_squares(y - data) / 2 + x * cp.sum(size)
    problem = build([x, miss], [a, b], cp.sum(miss), cost, rows, [miss >= y - wanted, miss >= wanted - y])
    assert [level.visible for level in reduced(problem).levels] == [1, 3]
    assert problem.solve(method="descent").value == pytest.approx(0, abs=1e-4)
    np.testing.assert_allclose([y.value, size.value], [wanted, np.abs(wanted)], atol=1e-3)
    b.value = b.value + 1
    a.value = a.value + (spelling == "parts")
    assert not problem.verify().feasible


def test_a_leaders_row_never_tightens_the_follower():
    """The follower takes y = 4 + x whatever the leader's row says, so that no x is feasible."""
    x, y = scalars((0, 1), (0, 10))
    assert build(x, y, x, -y, [y <= 4 + x], [y <= 3]).solve().status == "infeasible"


def test_two_bounds_do_not_vouch_for_each_other():
    """The rows hold only from y = 200 on. Under the bounds, each shrinks the other's range a little at a time."""
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(2, bounds=[None, 199.9999])
    rows = [y[0] <= 1.01 * y[1] - 2, y[1] <= 1.01 * y[0] - 2]
    problem = build(x, y, x, cp.sum(y), rows)
    assert np.isfinite(reduced(problem).followers[0].variables.upper).any()
    assert problem.solve().status == "infeasible"


def test_a_priced_row_keeps_its_twin():
    """The two rows share a multiplier of 1, and the leader's favourite gives the first none of it."""
    x, y = scalars((1, 2))
    rows = [y >= x, 2 * y >= 2 * x, y >= x - 5]
    follower = bl.Follower(y, cp.Minimize(y), rows)
    assert bl.Problem(bl.Leader(x, cp.Minimize(x + follower.dual(rows[0]))), follower).solve().value == pytest.approx(1)
    assert [row.dual_value for row in rows] == pytest.approx([0, 0.5, 0], abs=1e-7)


def test_a_priced_equation_loses_its_slack_and_keeps_its_sign():
    """The price is that of the dear plant, 3, once demand passes the cheap one's 4."""
    x, y, spare = cp.Variable(bounds=[0, 6]), cp.Variable(2, bounds=[0, 4]), cp.Variable(nonneg=True)
    balance = cp.sum(y) - spare == x
    follower = bl.Follower([y, spare], cp.Minimize(y[0] + 3 * y[1]), [balance])
    problem = bl.Problem(bl.Leader(x, cp.Minimize(x * follower.dual(balance))), follower)
    assert reduced(problem).followers[0].symbol.size == 2
    assert (problem.solve().value, balance.dual_value) == pytest.approx((-18, -3))
    assert problem.verify().feasible


def test_a_rivals_variable_stays_given():
    """Cournot's 4 each. With the first firm's margin substituted, the second would lead and take 6."""
    x, (a, b), margin = cp.Variable(bounds=[0, 0]), scalars((0, 12), (0, 12)), cp.Variable()
    first = bl.Follower([a, margin], cp.Maximize((12 - a - b) * a), [margin == 12 - a - b])
    second = bl.Follower(b, cp.Maximize(margin * b - b**2 / 2))
    bl.Problem(bl.Leader(x, cp.Minimize(x)), first, second).solve()
    assert (a.value, b.value) == pytest.approx((4, 4), abs=1e-5)


def test_a_pessimist_commits_to_a_defined_variable():
    """Any split is optimal, so t == y[0] can hold at every response only where x = 0."""
    x, t, y = cp.Variable(bounds=[0, 1]), cp.Variable(), cp.Variable(2, nonneg=True)
    leader = bl.Leader([x, t], cp.Minimize(t - 3 * x), [t == y[0]])
    result = bl.Problem(leader, bl.Follower(y, cp.Minimize(0), [cp.sum(y) == x]), pessimistic=True).solve()
    assert result.value == pytest.approx(0, abs=1e-5)


def test_three_levels_with_defined_objectives():
    """A strike sheds 10, or 2 at a guarded site, which costs 5."""
    guarded, struck, shed = cp.Variable(boolean=True), cp.Variable(boolean=True), cp.Variable(bounds=[0, 20])
    a, b, c = (cp.Variable() for _ in range(3))
    third = bl.Follower([shed, c], cp.Minimize(c), [c == shed, shed >= 10 * struck - 8 * guarded])
    second = bl.Leader([struck, b], cp.Maximize(b), [b <= c])
    problem = bl.Problem(bl.Leader([guarded, a], cp.Minimize(a), [a == 5 * guarded + b]), bl.Problem(second, third))
    assert (problem.solve().value, a.value, b.value, c.value) == pytest.approx((7, 7, 2, 2))
    assert problem.verify().feasible


@pytest.mark.parametrize("is_coupled", [False, True])
def test_integrality_goes_only_where_no_tie_is_added(is_coupled):
    """Two options tie. Half of each would meet the leader's row, and no whole choice does."""
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(2, boolean=True)
    problem = build(x, y, x + y[0], cp.sum(y), [cp.sum(y) == 1], [y[0] == y[1]] * is_coupled)
    assert reduced(problem).has_integer_follower == is_coupled
    assert problem.solve().status == ("infeasible" if is_coupled else "optimal")


def test_a_mixture_of_paths_is_restored_as_the_leaders_favourite():
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(3, boolean=True)
    presolved = build(x, y, x + np.array([2, 1, 0]) @ y, np.array([1, 1, 5]) @ y, [cp.sum(y) == 1])._prepared()[1]
    mixture = presolved.form.origin() | {presolved.form.followers[0].symbol: np.array([0.5, 0.5, 0.0])}
    assert presolved.restore(mixture)[presolved.original.followers[0].symbol].tolist() == [0, 1, 0]


def test_many_followers_merge_and_keep_their_multipliers():
    """Each buys min(worth - price, 2), and the rent of that limit is what is left of its worth."""
    worth, price = np.linspace(3, 9, 30), cp.Variable(bounds=[0, 9])
    bought = [cp.Variable(nonneg=True) for _ in worth]
    limits = [2 * own <= 4 for own in bought]
    customers = [
        bl.Follower(q, cp.Maximize((a - price) * q - q**2 / 2), row)
        for a, q, row in zip(worth, bought, limits, strict=True)
    ]
    problem = bl.Problem(bl.Leader(price, cp.Maximize(price * sum(bought))), *customers)
    result, grid = problem.solve(), np.linspace(0, 9, 9001)
    assert len(reduced(problem).followers) == 1 and len(result.verification.violations) == 31
    assert result.value == pytest.approx((grid * np.clip(worth[:, None] - grid, 0, 2).sum(axis=0)).max(), rel=1e-4)
    np.testing.assert_allclose(
        [row.dual_value for row in limits], np.maximum(worth - price.value - 2, 0) / 2, atol=1e-6
    )


def test_followers_in_other_units_are_not_merged_into_one():
    x, ys = cp.Variable(bounds=[1, 2]), [cp.Variable() for _ in range(12)]
    followers = [bl.Follower(y, cp.Minimize(10.0 ** (9 * (k % 2)) * (y - x) ** 2)) for k, y in enumerate(ys)]
    assert len(reduced(bl.Problem(bl.Leader(x, cp.Minimize(sum(ys))), *followers)).followers) == 2


def test_a_leader_opposes_merged_followers_by_their_own_weights():
    """Each customer takes the cheaper of two sites, and closing the first site costs the third customer most."""
    closed, weights = cp.Variable(2, boolean=True), np.arange(1.0, 13)
    shares = [cp.Variable(2, nonneg=True) for _ in weights]
    rows = [cp.sum(own) == 1 for own in shares]
    followers = [
        bl.Follower(y, cp.Minimize(y[0] + 3 * y[1]), [row, y <= 1 - closed])
        for y, row in zip(shares, rows, strict=True)
    ]
    harm = sum(weight * follower.objective.expr for weight, follower in zip(weights, followers, strict=True))
    problem = bl.Problem(bl.Leader(closed, cp.Maximize(harm), [cp.sum(closed) <= 1]), *followers)
    assert len(reduced(problem).followers) == 1 and problem._prepared()[0].structure.zero_sum_weights is not None
    assert problem.solve().value == pytest.approx(3 * weights.sum())
    assert all(row.dual_value <= -3 + 1e-7 for row in rows)


def test_a_sum_of_paths_splits_into_its_commodities():
    toll, flows = cp.Variable(bounds=[0, 9]), cp.Variable((9, 3), nonneg=True)
    nodes, supply = (
        network(np.random.default_rng(1)),
        np.array([[1, 1, 0], [0, 0, 1], [0, 0, 0], [-1, 0, 0], [0, -1, -1]]),
    )
    cost = sum((np.arange(1, 10) + np.eye(9)[0] * toll) @ flows[:, k] for k in range(3))
    problem = build(toll, flows, -toll * cp.sum(flows[0]), cost, [nodes @ flows == supply])
    assert len(reduced(problem).followers) == 3 and problem._prepared()[0].structure.not_discrete_choice is None


def test_cones_and_auxiliaries_go_with_their_blocks():
    """Each block's y is its target shrunk by x in length, so that the leader's sum of squares is 2 (5 - x)^2."""
    x, y, targets = cp.Variable(bounds=[0, 2]), cp.Variable((2, 6)), 5 * np.eye(2, 6)
    cost = cp.sum_squares(y - targets) / 2 + cp.sum(cp.multiply(x, cp.norm(y, axis=1)))
    problem = build(x, y, cp.sum_squares(y), cost)
    assert len(reduced(problem).followers) == 2
    assert problem.solve(method="descent").value == pytest.approx(18, abs=1e-4)


@pytest.mark.parametrize(("reach", "nonzeros"), [(10.0, 2), (1e12, 3)])
def test_a_negligible_coefficient_goes_only_where_it_cannot_move_its_row(reach, nonzeros):
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(2, bounds=[0, np.array([5.0, reach])])
    problem = build(x, y, x, (y[0] - 4) ** 2 - y[1], [y[0] + 1e-16 * y[1] <= 2 + x])
    assert reduced(problem).followers[0].inequalities.matrix.nnz == nonzeros


def test_a_ray_has_the_entries_of_defined_variables():
    (x, y), twice = scalars((0, None), (0, None)), cp.Variable(name="twice")
    result = build(x, [y, twice], -twice, y, [y >= x, twice == 2 * y + 1]).solve()
    assert result.status == "unbounded"
    assert result.ray["twice"] == pytest.approx(2 * result.ray["x"]) and result.ray["x"] > 0


def test_verify_sees_the_rows_that_presolve_dropped():
    (x, y), total = scalars((0, 5), (0, 9)), cp.Variable()
    problem = build(x, [y, total], x, total, [total >= (y - x) ** 2], [2 * x >= 2])
    for values, is_feasible in (((2, 2, 0), True), ((2, 2, 1), False), ((2, 2, -1), False), ((0.5, 0.5, 0), False)):
        x.value, y.value, total.value = values
        assert problem.verify().feasible == is_feasible


def test_a_restored_point_that_fails_is_solved_again_as_written(monkeypatch):
    draft = drafted("capacities", ["followers_row_on_x"], 1)
    draft.own_rows.append(draft.x[0] >= 1)
    problem = bl.Problem(*draft.levels())
    monkeypatch.setattr("bilevel_dsl.presolve.presolved.Presolved.restore", lambda self, _: self.original.origin())
    assert problem.solve().status == "optimal" and draft.x.value[0] >= 1


def test_explain_says_what_was_done():
    (x, y), total = scalars((0, 5), (0, 9)), cp.Variable()
    report = str(build(x, [y, total], x, total, [total == (y - x) ** 2]).explain())
    assert "defined variables replaced: 1" in report and "Size after presolve" in report
    with pytest.raises(bl.OptionError, match="presolve must be True or False"):
        build(x, y, x, y).solve(presolve="off")


def test_a_variable_with_only_a_cost_rests_at_its_bound():
    """y[1] costs 4 beside a gain of 8e5 on y[0], so it is 0, with the multiplier 4. The leader would like it large."""
    x, y = cp.Variable(name="x", bounds=[0, 10]), cp.Variable(2, name="y")
    floor = y >= 0
    follower = bl.Follower(y, cp.Minimize(4 * y[1] - 8e5 * y[0]), [floor, y[0] <= 1 + x])
    problem = bl.Problem(bl.Leader(x, cp.Minimize(y[0] - 500 * y[1])), follower)
    result = problem.solve()
    assert (result.status, result.value, floor.dual_value[1]) == ("optimal", pytest.approx(1), pytest.approx(4))
    y.value = np.array([1.0, 50.0])
    assert not problem.verify().feasible


def test_a_network_whose_capacities_move_stays_a_network():
    """Node 0 has three arcs, whose flows are free but for capacities that the leader cuts."""
    cut, flow = cp.Variable(5, name="cut", boolean=True), cp.Variable(5, name="flow")
    nodes, room = np.array([[1, -1, -1, 0, 0], [0, 1, 0, -1, 1]]), cp.multiply(np.arange(1, 6), 1 - cut)
    operator = bl.Follower(flow, cp.Maximize(flow[0] + flow[4]), [nodes @ flow == 0, flow <= room, -flow <= room])
    problem = bl.Problem(bl.Leader(cut, cp.Minimize(flow[0] + flow[4]), [cp.sum(cut) <= 1]), operator)
    assert all(problem._prepared()[0].structure.multiplier_bounds)


@pytest.mark.parametrize(("least", "is_fixed", "value"), [(0, True, 0), (-1, False, 3), (-2, False, 6)])
def test_a_cost_that_the_leader_moves_fixes_a_variable_only_while_it_keeps_its_sign(least, is_fixed, value):
    """The follower takes none of y at a cost 1 + x above zero, and all 3 at or below it, which earns the leader -3x."""
    x, y = cp.Variable(bounds=[least, 4]), cp.Variable(bounds=[0, 3])
    problem = bl.Problem(bl.Leader([x], cp.Maximize(-x * y)), bl.Follower([y], cp.Minimize((1 + x) * y)))
    assert ("fixed by their cost" in str(problem.explain())) == is_fixed
    result = problem.solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(value, abs=1e-4))
