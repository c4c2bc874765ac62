"""The two heuristics that look for an x which induces a wanted response."""

import cvxpy as cp
import numpy as np
import pytest
from models import build, only

from bilevel_dsl.heuristics.first_points import FIRST_POINTS
from bilevel_dsl.heuristics.inverse_optimisation import INVERSE_OPTIMISATION


def test_prices_rise_until_a_lot_sizer_would_change_its_plan(monkeypatch):
    """Two periods need a unit each. An order costs the buyer 3 and the seller 1, and stock costs 1.

    With p1 + p2 <= 10 and p <= 8, two orders earn at most 10 - 2. One order is chosen while 2 p1 + 4 <= p1 + p2 + 6,
    so up to p = (6, 4), and earns 12 - 1.
    """
    only(monkeypatch, [FIRST_POINTS, INVERSE_OPTIMISATION])
    p, bought, ordered = cp.Variable(2, bounds=[0, 8]), cp.Variable(2, nonneg=True), cp.Variable(2, boolean=True)
    rows = [bought[0] >= 1, cp.sum(bought) == 2, bought <= 2 * ordered]
    spent = p @ bought + 3 * cp.sum(ordered) + bought[0] - 1
    problem = build(p, [bought, ordered], cp.Maximize(p @ bought - cp.sum(ordered)), spent, rows, [cp.sum(p) <= 10])
    assert problem.solve(work_limit=5).value == pytest.approx(11)


def test_the_dive_closes_a_road_that_one_carrier_wants_and_another_abuses(monkeypatch):
    """The first carrier takes road 0 or 1, and the second 1 or 2. Each prefers the lower number.

    The leader wants 1 and 2, at 1 + 1, but the second would then take 1, at 9. Without road 1, the risk is 2 + 1.
    """
    only(monkeypatch, [FIRST_POINTS])
    x, y = cp.Variable(3, boolean=True), cp.Variable(4, nonneg=True)
    rows = [y <= x[[0, 1, 1, 2]], y[0] + y[1] == 1, y[2] + y[3] == 1]
    problem = build(x, y, np.array([2, 1, 9, 1]) @ y, y[1] + y[3], rows)
    assert problem.solve(work_limit=5).value == pytest.approx(3)
