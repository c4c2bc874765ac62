"""`Program.solve`, on models whose optima follow from their followers' closed forms."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import bilevel_dsl as bl


def tracking(sense=cp.Minimize, **attributes):
    """The follower takes y = min(x, 3), so x - 2y is least at x = 3, where it is -3."""
    x, y = cp.Variable(name="x", bounds=[0, 4], **attributes), cp.Variable(name="y")
    cost = x - 2 * y + 10
    leader = bl.Leader([x], sense(cost if sense is cp.Minimize else -cost))
    return bl.Problem(leader, bl.Follower([y], cp.Minimize((y - x) ** 2), [y <= 3])), x


@pytest.mark.parametrize("name", ["wdp", "mpec", "mdp"])
@pytest.mark.parametrize(("sense", "value"), [(cp.Minimize, 7), (cp.Maximize, -7)])
def test_the_iterate_is_in_the_leaders_sense_and_sets_nothing(name, sense, value, capfd):
    problem, x = tracking(sense)
    program = problem.compile(name)
    solution = program.solve(t=1e-8)
    assert solution.outcome == "solved" and solution.value == pytest.approx(value, abs=1e-3)
    assert solution.point["x"] == pytest.approx([3], abs=1e-3) and program.violation(solution.point) < 1e-3
    assert x.value is None and capfd.readouterr() == ("", "")


def test_t_lets_the_follower_miss_its_optimum():
    """With (y - x)^2 <= t, the leader takes y = 3 and x = 3 - sqrt(t)."""
    solution = tracking()[0].compile("wdp").solve("scipy", t=0.25)
    assert solution.value == pytest.approx(6.5, abs=1e-5)


@pytest.mark.parametrize("side", [-1, 1])
def test_the_start_chooses_the_local_minimum(side):
    x, y = cp.Variable(name="x", bounds=[-2, 2]), cp.Variable(name="y")
    problem = bl.Problem(bl.Leader([x], cp.Maximize(y**2)), bl.Follower([y], cp.Minimize((y - x) ** 2)))
    program = pickle.loads(pickle.dumps(problem.compile("mpec")))
    for start in ({"x": side, "y": side}, [side, side]):
        assert program.solve(start=start).point["y"] == pytest.approx([2 * side], abs=1e-5)


def test_no_time_gives_no_iterate():
    solution = tracking()[0].compile().solve(time_limit=0)
    assert (solution.outcome, solution.value, solution.point) == ("stopped", None, None)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"t": -1}, "t must"),
        ({"backend": "highs"}, "local NLP solver"),
        ({"start": {"q": 1}}, "'q'"),
        ({"start": {"x": np.nan}}, "finite"),
        ({"start": [1]}, "x \\(1\\)"),
        ({"time_limit": "soon"}, "time_limit"),
    ],
)
def test_a_bad_argument_is_named(arguments, named):
    with pytest.raises(bl.OptionError, match=named):
        tracking()[0].compile().solve(**arguments)


def test_an_integer_leader_is_refused():
    with pytest.raises(bl.ModelError, match="x is integer"):
        tracking(integer=True)[0].compile().solve()


def cubic():
    """The paper's Example 4.1. The follower always answers 0, so the leader minimises (x - 8)^2."""
    x, y = cp.Variable(name="x", bounds=[1, None]), cp.Variable(name="y", nonneg=True)
    return bl.Problem(bl.Leader([x], cp.Minimize((x - y - 8) ** 2)), bl.Follower([y], cp.Minimize(y), [y**3 <= x]))


def test_a_negative_multiplier_hides_no_gap():
    assert cubic().solve(method="direct").value == pytest.approx(0, abs=1e-6)
    solution = cubic().compile().solve(start={"x": 1, "u": [0, 1]})
    assert solution.outcome != "solved" or solution.point["y"] == pytest.approx([0], abs=1e-4)


def test_compiling_warns_only_of_what_is_not_justified(recwarn):
    """A ratio is pseudoconvex, which justifies MPEC but not WDP."""
    x, y = cp.Variable(name="x", bounds=[0, 4]), cp.Variable(name="y", bounds=[0, 5])
    problem = bl.Problem(bl.Leader([x], cp.Minimize(y)), bl.Follower([y], cp.Minimize((y + 1) / (y + 2)), [y >= x / 2]))
    problem.compile("mpec")
    assert not recwarn
    with pytest.warns(bl.BilevelWarning, match="WDP is not justified"):
        problem.compile("wdp")
