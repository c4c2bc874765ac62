"""Several leaders, against closed forms and enumeration."""

import itertools
import signal
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bilevel_dsl as bl
from bilevel_dsl.model import compiled
from bilevel_dsl.model.players import Players


def duopoly(demand=12.0, shared=None):
    """The follower makes (a - X) / 2, so the price is (a - X) / 2. Each leader makes a / 3, and earns a^2 / 18."""
    first, second, late = (cp.Variable(name=name, bounds=[0, 20]) for name in ("first", "second", "late"))
    price, rows = demand - first - second - late, [] if shared is None else [first + second <= shared]
    leaders = [bl.Leader(own, cp.Maximize(price * own), rows) for own in (first, second)]
    return bl.Game(leaders, bl.Follower(late, cp.Maximize(price * late))), first, second, late


def test_a_sweep_compiles_each_leader_once(monkeypatch, capfd):
    lowered, lower, demand = [], compiled.lower, cp.Parameter(value=12.0)
    monkeypatch.setattr(compiled, "lower", lambda *given: lowered.append(given) or lower(*given))
    game, *variables = duopoly(demand)
    for demand.value in (12.0, 18.0):
        found = game.solve()
        assert found.status == "equilibrium" and max(found.regret_bounds) <= 1e-4 * max(found.values)
        assert found.values == pytest.approx([demand.value**2 / 18] * 2, rel=0.01)
        assert [own.value for own in variables] == pytest.approx(demand.value / np.array([3, 3, 6]), rel=0.01)
    assert len(lowered) == 3 and capfd.readouterr() == ("", "")


def test_verify_gives_the_regrets_and_keeps_the_values():
    """Against 2, the best is 5, which earns 12.5 in place of 8."""
    game, first, second, late = duopoly()
    first.value = second.value = 2.0
    found = game.verify()
    assert (found.status, found.values, found.regrets) == (
        "feasible",
        pytest.approx([8, 8]),
        pytest.approx([4.5, 4.5], abs=1e-3),
    )
    assert (first.value, late.value) == (2, None)
    late.value = 1.0
    assert game.verify().status == "unknown"
    first.value, second.value, late.value = 4.0, 4.0, 2.0
    assert game.verify().status == "equilibrium"


def test_a_shared_constraint_binds():
    game, first, second, _ = duopoly(shared=3.0)
    first.value = second.value = 10.0
    with ThreadPoolExecutor(2) as threads:
        assert game.solve(executor=threads).status == "equilibrium"
    assert first.value + second.value == pytest.approx(3, abs=1e-3)


def test_without_a_point_the_status_is_unknown():
    game, first, *_ = duopoly(shared=-1.0)
    found = game.solve()
    assert (found.status, found.values, first.value) == ("unknown", None, None)


def test_a_tie_that_two_leaders_want_is_no_equilibrium():
    a, b, share = cp.Variable(name="a", boolean=True), cp.Variable(name="b", boolean=True), cp.Variable(bounds=[0, 1])
    leaders = [bl.Leader(a, cp.Maximize(share - a)), bl.Leader(b, cp.Maximize(1 - share - b))]
    found = bl.Game(leaders, bl.Follower(share, cp.Minimize(0 * share))).solve()
    assert found.status == "feasible" and sum(found.regrets) == pytest.approx(1) and "ties" in found.termination


def test_damping_settles_responses_that_overshoot():
    """Each wants to be at 1.5 times the other, in opposite directions. Only (0, 0) is at rest."""
    a, b, y = (cp.Variable(name=name, bounds=[-1, 1]) for name in "aby")
    a.value, b.value = 1.0, 1.0
    leaders = [bl.Leader(a, cp.Minimize((a - 1.5 * y) ** 2)), bl.Leader(b, cp.Minimize((b + 1.5 * a) ** 2))]
    found = bl.Game(leaders, bl.Follower(y, cp.Minimize((y - b) ** 2))).solve()
    assert found.status == "equilibrium" and [a.value, b.value] == pytest.approx([0, 0], abs=0.02)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_games_with_few_plans(seed):
    random = np.random.default_rng(seed)
    pull, wishes = random.integers(-2, 3, 2), random.integers(-4, 5, (2, 3))
    xs, y = [cp.Variable(integer=True, bounds=[0, 2]) for _ in range(2)], cp.Variable(bounds=[-1, 2])

    def cost(leader, x, y):
        return wishes[leader] @ np.array([x[leader], y, x[leader] * y], dtype=object)

    def regrets(x):
        def value(leader, own):
            moved = np.where(np.arange(2) == leader, own, x)
            return cost(leader, moved, np.clip(pull @ moved, -1, 2))

        return [value(k, x[k]) - min(value(k, own) for own in range(3)) for k in range(2)]

    leaders = [bl.Leader(xs[k], cp.Minimize(cost(k, xs, y))) for k in range(2)]
    found = bl.Game(leaders, bl.Follower(y, cp.Minimize((y - pull @ cp.hstack(xs)) ** 2))).solve()
    assert found.regrets == pytest.approx(regrets([own.value for own in xs]), abs=1e-5)
    exists = any(max(regrets(x)) == 0 for x in itertools.product(range(3), repeat=2))
    assert found.status == ("equilibrium" if exists else "feasible")
    assert exists or "cycle" in found.termination


def test_an_interrupt_returns_a_verified_point(monkeypatch):
    deviation = Players.deviation
    monkeypatch.setattr(Players, "deviation", lambda *given: (deviation(*given), signal.raise_signal(signal.SIGINT))[0])
    game, _, _, late = duopoly()
    found = game.solve()
    assert (found.status, found.termination, late.value) == ("feasible", "interrupted", pytest.approx(6))


def test_it_explains_itself_and_shows_its_rounds(capsys):
    game, first, *_ = duopoly()
    assert "Leader 2" in str(game.explain()) and first.value is None
    assert "leader 2" in str(game.solve(verbose=True)) and "leader 1 gains" in capsys.readouterr().out


def test_a_variable_has_one_owner():
    game, first, second, _ = duopoly()
    with pytest.raises(bl.ModelError, match="second is listed by leader 1 and by leader 2"):
        bl.Game([bl.Leader([first, second], cp.Minimize(first)), game.leaders[1]], *game.followers)
    with pytest.raises(bl.ModelError, match=r"variable second.*has no owner"):
        bl.Game(game.leaders[:1], *game.followers)
    with pytest.raises(bl.ModelError, match="list of Leaders"):
        bl.Game(*game.leaders, *game.followers)


def test_bounds_that_are_parameters():
    """The price is the higher bid. The second raises its bid for free up to the first, which sits on its floor."""
    floor = cp.Parameter(value=2.0)
    first, second, price = cp.Variable(bounds=[floor, 5]), cp.Variable(bounds=[0, 5]), cp.Variable()
    leaders = [bl.Leader([first], cp.Minimize(first)), bl.Leader([second], cp.Minimize(price - 0.1 * second))]
    game = bl.Game(leaders, bl.Follower([price], cp.Minimize(price), [price >= first, price >= second]))
    for floor.value in (2.0, 3.0):
        assert game.solve().status == "equilibrium"
        assert [first.value, second.value] == pytest.approx([floor.value] * 2, abs=1e-2)
    floor.value = 4.0
    found = game.verify()
    assert (found.status, "out of its bounds" in found.termination) == ("unknown", True)


def test_a_matrix_attribute_is_a_constraint():
    matrix, other, y = cp.Variable((2, 2), symmetric=True, bounds=[0, 1]), cp.Variable(bounds=[0, 1]), cp.Variable()
    leaders = [bl.Leader([matrix], cp.Minimize(matrix[0, 1] - matrix[1, 0])), bl.Leader([other], cp.Minimize(y))]
    game = bl.Game(leaders, bl.Follower([y], cp.Minimize(y), [y >= other]))
    matrix.save_value(np.array([[0.0, 0.0], [1.0, 0.0]]))
    other.value = 0.0
    assert "not symmetric" in game.verify().termination


def test_rounding_at_the_edge_of_a_domain_proves_nothing():
    """1 - 0.9 - 0.1 is negative in floating point. With a = 0 the first leader would get entr(0.1), not 0.03."""
    a, b, y = (cp.Variable(bounds=[0, 1]) for _ in range(3))
    leaders = [bl.Leader([a], cp.Maximize(cp.entr(1 - y - a) + 0.3 * a)), bl.Leader([b], cp.Minimize(b))]
    game = bl.Game(leaders, bl.Follower([y], cp.Minimize(y), [y >= 0.9 + b]))
    a.value, b.value, y.value = 0.1, 0.0, 0.9
    found = game.verify(method="relaxation")
    assert found.status == "feasible"
    assert found.regrets[0] == pytest.approx(0.1 * np.log(10) - 0.03, abs=1e-4)


@pytest.mark.parametrize(
    "utility",
    [
        lambda own, _: cp.log(own),
        lambda own, _: -cp.inv_pos(own),
        lambda own, rival: cp.log(own) + cp.log(rival),
        lambda own, rival: 4 * own / (own + rival),
        lambda own, rival: -cp.inv_pos(own) / rival,
    ],
)
def test_zero_is_outside_a_utility_s_domain(utility):
    """Each utility has slope 1 in its own rate where both rates are 1, and so has the toll."""
    a, b, toll = cp.Variable(bounds=[0, 5]), cp.Variable(bounds=[0, 5]), cp.Variable()
    users = [bl.Leader([own], cp.Maximize(utility(own, rival) - toll)) for own, rival in ((a, b), (b, a))]
    game = bl.Game(users, bl.Follower([toll], cp.Minimize(toll), [toll >= a + b]))
    assert "Leader 2" in str(game.explain())
    assert game.solve().status == "equilibrium"
    assert [a.value, b.value] == pytest.approx([1, 1], abs=0.03)
    a.value = b.value = toll.value = 0.0
    assert game.verify().status == "unknown"
