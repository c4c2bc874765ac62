"""What the user names is what runs, and the result says so."""

import cvxpy as cp
import pytest
from models import assert_proved

import bilevel_dsl as bl
from bilevel_backends.scipy import ScipyBackend
from bilevel_dsl.ir import Outcome, Solution


def cover(pessimistic=False, **attributes):
    """The follower takes y = max(0, 4 - x), so x + 2y is least at x = 4, where it is 4."""
    x, y = cp.Variable(name="x", bounds=[0, 6], **attributes), cp.Variable(name="y", nonneg=True)
    follower = bl.Follower([y], cp.Minimize(y), [x + y >= 4])
    return bl.Problem(bl.Leader([x], cp.Minimize(x + 2 * y)), follower, pessimistic=pessimistic)


@pytest.mark.parametrize("pessimistic", [False, True])
@pytest.mark.parametrize(("named", "program"), [({}, "WDP"), ({"reformulation": "mpec"}, "MPEC")])
def test_auto_solves_the_named_reformulation_with_the_named_backend(monkeypatch, named, program, pessimistic):
    given, prepare = [], ScipyBackend.__init__
    monkeypatch.setattr(ScipyBackend, "__init__", lambda self, taken: given.append(taken.name) or prepare(self, taken))
    result = cover(pessimistic).solve(backend="scipy", **named)
    assert_proved(result, 4)
    assert program in given and (result.reformulation, result.backend) == (program.lower(), "scipy")
    assert f"{program}, solved by scipy" in str(result)


def test_a_solve_by_linear_programs_names_neither():
    result = cover().solve()
    assert (result.reformulation, result.backend) == (None, None)


def test_a_name_that_cannot_be_used_is_a_warning():
    with pytest.warns(bl.BilevelWarning, match="x is integer"):
        result = cover(integer=True).solve(reformulation="mpec")
    assert_proved(result, 4)
    assert result.reformulation is None


@pytest.mark.parametrize("method", ["direct", "relaxation"])
def test_a_local_solve_that_fails_says_so(monkeypatch, method):
    assert "converge" not in cover().solve(method=method, backend="scipy").termination
    monkeypatch.setattr(ScipyBackend, "solve", lambda self, request: Solution(Outcome.FAILED))
    result = cover().solve(method=method, backend="scipy")
    assert result.status == "feasible" and "scipy did not converge on WDP" in result.termination
