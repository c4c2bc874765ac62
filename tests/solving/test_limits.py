"""The time limit and Ctrl-C before any method runs, and the user's start as the answer of last resort."""

import signal

import cvxpy as cp
import pytest
from models import build, only

import bilevel_dsl as bl
from bilevel_dsl.compiler.walk import Walker
from bilevel_dsl.solving import clock


def pricing():
    """y = 10 - x, so the revenue is 25 at x = 5."""
    x, y = cp.Variable(bounds=[0, 10]), cp.Variable(nonneg=True)
    return build(x, y, cp.Maximize(x * y), y**2 / 2 + (x - 10) * y), x, y


def test_the_limit_ends_compiling_and_the_next_solve_is_whole(monkeypatch):
    monkeypatch.setattr(clock, "_GRACE_SECONDS", 0.0)
    problem, x, _ = pricing()
    x.value = 3
    result = problem.solve(time_limit=1e-9)
    assert (result.status, result.value, result.bound, x.value) == ("unknown", None, float("inf"), None)
    assert "time limit reached while compiling" in str(result)
    assert (result.qualifications, result.stationarity, result.pessimistic_value) == ((), None, None)
    assert problem.solve().value == pytest.approx(25)


def test_ctrl_c_ends_compiling(monkeypatch):
    def interrupted(self, *arguments, original=Walker.__call__):
        signal.getsignal(signal.SIGINT)(signal.SIGINT, None)
        return original(self, *arguments)

    monkeypatch.setattr(clock, "_GRACE_SECONDS", -1.0)
    monkeypatch.setattr(Walker, "__call__", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert pricing()[0].solve().termination.startswith("interrupted while compiling")
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_verified_start_is_the_answer_when_no_time_is_left(monkeypatch):
    monkeypatch.setattr(clock, "_GRACE_SECONDS", 600.0)
    problem, x, y = pricing()
    x.value, y.value = 4, 6
    result = problem.solve(time_limit=1e-9)
    assert (result.status, result.value, x.value, y.value) == ("feasible", pytest.approx(24), 4, 6)
    assert "24" in str(result)
    x.value, y.value = 4, 7
    assert problem.solve(time_limit=1e-9).status == "unknown"


def test_a_start_that_only_verify_accepts_is_kept(monkeypatch):
    only(monkeypatch)
    x, y = cp.Variable(bounds=[0, 2]), cp.Variable()
    problem = build(x, y, x, -y, [y <= x], [y >= 1])
    x.value = y.value = 1 - 5e-7
    assert problem.verify().feasible
    assert problem.solve().value == pytest.approx(1, abs=1e-6)
    assert problem.verify().feasible


@pytest.mark.parametrize(("response", "status"), [(1, "feasible"), (0, "unknown")])
def test_a_pessimists_start_must_hold_the_worst_response(monkeypatch, response, status):
    monkeypatch.setattr(clock, "_GRACE_SECONDS", 600.0)
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 1])
    problem = bl.Problem(bl.Leader([x], cp.Minimize(x + y)), bl.Follower([y], cp.Minimize(x * y)), pessimistic=True)
    x.value, y.value = 0, response
    assert problem.solve(time_limit=1e-9).status == status
