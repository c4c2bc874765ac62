"""A conflict cannot hold, and holds as soon as any one of its parts is dropped."""

import re

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import bard, build, scalars
from scipy.optimize import linprog

import bilevel_dsl as bl
from bilevel_dsl.solving.conflicts import Feasibility, Item, smallest


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_random_rows_and_bounds(seed):
    random = np.random.default_rng(seed)
    matrix, limits = random.integers(-3, 4, (8, 3)), random.integers(-4, 2, 8)
    x, y = cp.Variable(name="x", bounds=[-1, 1]), cp.Variable(2, name="y", bounds=[-1, 1])
    rows = matrix[:, 0] * x + matrix[:, 1:] @ y <= limits
    conflict = build(x, y, x, cp.sum(y), [rows]).conflict()
    parts = {f"constraint 0[{i}]": (matrix[i], limits[i]) for i in range(8)}
    for name, unit in zip(("x", "y[0]", "y[1]"), np.eye(3), strict=True):
        parts |= {f"bound {name} <= 1": (unit, 1), f"bound {name} >= -1": (-unit, 1)}

    def can_hold(chosen):
        return not chosen or linprog(np.zeros(3), *zip(*chosen, strict=True), bounds=(None, None)).status == 0

    assert (conflict is None) == can_hold(list(parts.values()))
    if conflict:
        named = [part for name, part in parts.items() if name in str(conflict)]
        assert not can_hold(named) and all(can_hold(named[:i] + named[i + 1 :]) for i in range(len(named)))
        assert [own is rows for own in conflict.constraints] == [True]
        assert {own.name() for own in conflict.variables} == set(re.findall(r"bound (\w)", str(conflict)))


@pytest.mark.parametrize("pessimistic", [False, True])
def test_a_row_that_only_optimality_breaks(pessimistic):
    x, y = scalars((0, 1), (0, 5))
    wanted, idle = (y >= 2).set_label("wanted"), x + y <= 9
    leader, follower = bl.Leader(x, cp.Minimize(x), [idle, wanted]), bl.Follower(y, cp.Minimize(y), [y >= x])
    conflict = bl.Problem(leader, follower, pessimistic=pessimistic).conflict()
    assert [own is wanted for own in conflict.constraints] == [True] and [own is x for own in conflict.variables] == [
        True
    ]
    assert "optimal response" in str(conflict) and "x <= 1" in str(conflict) and x.value is None


def test_cones_and_integers():
    x, y = scalars()
    ball, far = cp.SOC(cp.Constant(1.0), cp.hstack([x, y])), y >= 2
    assert len(build(x, y, x, y, [x <= 7, ball, far]).conflict().constraints) == 2
    whole = cp.Variable(name="whole", integer=True)
    assert len(build(whole, y, whole, y, [far], [whole >= 0.2, whole <= 5, whole <= 0.8]).conflict().constraints) == 2


def test_a_follower_without_an_optimum():
    x, y = scalars((0, 1))
    assert "no optimal response at any x" in str(build(x, y, x, y, [y <= x]).conflict())


def test_a_feasible_model_has_none_and_no_time_is_no_answer():
    assert bard()[0].conflict() is None
    with pytest.warns(bl.BilevelWarning, match="not known"):
        assert bard()[0].conflict(time_limit=0) is None


def test_what_is_not_decided_stays_in():
    items = [Item(0, "u", place) for place in range(4)]
    assert smallest(items, lambda kept: None) == (items, False)


def test_an_undecided_test_of_the_constraints_is_no_claim(monkeypatch):
    monkeypatch.setattr(Feasibility, "__call__", lambda *_: None)
    x, y = scalars((0, 1), (0, 1))
    text = str(bl.Problem(bl.Leader([x], cp.Minimize(x)), bl.Follower([y], cp.Minimize(y), [y >= x + 2])).conflict())
    assert text.startswith("It is not known whether all constraints can be met")


@pytest.mark.parametrize(
    "row", [lambda gap: cp.inv_pos(gap) <= 0.1, lambda gap: cp.sqrt(gap) >= 3, lambda gap: cp.log(gap) >= 2.2]
)
@pytest.mark.parametrize("is_leaders", [True, False])
def test_bounds_that_only_imply_a_domain_are_not_named(row, is_leaders):
    """Each row asks for a gap of 9 or more, and 8 - 0 is the most. The other two bounds only keep the gap positive."""
    rate, load = cp.Variable(name="rate", bounds=[6, 8]), cp.Variable(name="load", bounds=[0, 5])
    rows = [row(rate - load)]
    leader = bl.Leader([rate], cp.Minimize(rate), rows * is_leaders)
    conflict = bl.Problem(leader, bl.Follower([load], cp.Maximize(load), rows * (not is_leaders))).conflict()
    bounds = [line.strip() for line in str(conflict).splitlines() if "the bound" in line]
    assert (conflict.constraints, bounds) == (tuple(rows), ["the bound rate <= 8", "the bound load >= 0"])
