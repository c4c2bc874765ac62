"""Small random models of each special class, with terms that a recogniser could overlook, and a judge by enumeration.

A draft lists candidates for x, and every vertex of the follower's set. The best pair of those is bilevel feasible, so
no bound may lie beyond it. The point that is returned is judged against the vertices too. Only cvxpy evaluates.
"""

import itertools
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
from models import network

import bilevel_dsl as bl


@dataclass
class Draft:
    """Both levels minimise. `extras` are more of the leader's variables, each with a value that is best for it."""

    x: cp.Variable
    xs: list
    y: cp.Variable
    ys: list
    wish: cp.Expression
    cost: cp.Expression
    own_rows: list
    rows: list
    extras: list = field(default_factory=list)

    def levels(self):
        leader = bl.Leader([self.x, *(extra for extra, _ in self.extras)], cp.Minimize(self.wish), self.own_rows)
        return leader, bl.Follower([self.y], cp.Minimize(self.cost), self.rows)


def grid(values, size):
    return [np.array(point, dtype=float) for point in itertools.product(values, repeat=size)]


def packing(random, whole=True):
    """Interdiction of a knapsack, or of a choice of two."""
    x, y = cp.Variable(3, name="x", boolean=True), cp.Variable(3, name="y", bounds=[0, 1], integer=whole)
    profit = random.integers(1, 9, 3) @ y
    room = random.integers(1, 5, 3) @ y <= 5 if whole else cp.sum(y) <= 2
    budget = random.integers(1, 4, 3) @ x <= 3
    return Draft(x, grid([0, 1], 3), y, grid([0, 1], 3), profit, -profit, [budget], [room, y <= 1 - x])


def integers(random):
    x, y = (cp.Variable(2, name=name, integer=True, bounds=[0, 2]) for name in "xy")
    draw = lambda *shape: random.integers(-4, 5, shape)  # noqa: E731
    rows = [draw(2, 2) @ x + draw(2, 2) @ y <= random.integers(0, 6, 2)]
    return Draft(x, grid(range(3), 2), y, grid(range(3), 2), draw(2) @ x + draw(2) @ y, draw(2) @ y, [], rows)


def _path(random):
    nodes, y = network(random, 4, 2), cp.Variable(5, name="y", nonneg=True)
    return y, grid([0, 1], 5), [nodes @ y == np.array([1, 0, 0, -1])]


def delays(random):
    """The leader opposes a shortest path."""
    x, (y, ys, rows) = cp.Variable(3, name="x", boolean=True), _path(random)
    length = random.integers(1, 6, 5) @ y + cp.multiply(random.integers(1, 6, 3), x) @ y[:3]
    return Draft(x, grid([0, 1], 3), y, ys, -length, length, [cp.sum(x) <= 1], rows)


def tolls(random):
    x, (y, ys, rows) = cp.Variable(2, name="x", bounds=[0, 4], integer=bool(random.integers(2))), _path(random)
    revenue = x @ y[random.choice(5, 2, replace=False)]
    return Draft(x, grid(range(5), 2), y, ys, -revenue, random.integers(1, 6, 5) @ y + revenue, [], rows)


def menu(random):
    x, y = cp.Variable(2, name="x", bounds=[0, 3]), cp.Variable(3, name="y", nonneg=True)
    wish = (random.integers(-3, 4, (3, 2)) @ x + random.integers(-3, 4, 3)) @ y
    cost = (random.integers(-2, 3, (3, 2)) @ x + random.integers(-3, 4, 3)) @ y
    return Draft(x, grid(range(4), 2), y, list(np.eye(3)), wish, cost, [cp.sum(x) <= 4], [cp.sum(y) == 1])


def assortment(random):
    x, y = cp.Variable(3, name="x", boolean=True), cp.Variable(3, name="y", nonneg=True)
    wish = random.integers(0, 3, 3) @ x - random.integers(1, 9, 3) @ y
    return Draft(
        x, grid([0, 1], 3), y, grid([0, 1], 3), wish, random.integers(-4, 2, 3) @ y, [], [cp.sum(y) <= 1, y <= x]
    )


def product_line(random):
    """The leader offers two products, and prices them. All of its variables are whole."""
    x = cp.Variable(4, name="x", integer=True, bounds=[0, np.array([1, 1, 3, 3])])
    y = cp.Variable(2, name="y", nonneg=True)
    xs = [np.r_[offer, price] for offer in grid([0, 1], 2) for price in grid(range(4), 2)]
    wish = random.integers(0, 3, 2) @ x[:2] - (x[2:] - random.integers(-1, 2, 2)) @ y
    room = cp.sum(y) <= 1 if random.integers(2) else cp.sum(y) == 1
    return Draft(x, xs, y, grid([0, 1], 2), wish, (x[2:] - random.integers(0, 5, 2)) @ y, [], [room, y <= x[:2]])


def capacities(random):
    """A continuous leader moves a linear follower's limits. Its vertices are whole only at a whole x."""
    x, y = cp.Variable(2, name="x", bounds=[0, 2]), cp.Variable(2, name="y", bounds=[0, 2])
    draw = lambda: random.integers(-4, 5, 2)  # noqa: E731
    rows = [y[0] <= x[0], cp.sum(y) >= x[1]]
    return Draft(x, grid(range(3), 2), y, grid(range(3), 2), draw() @ x + draw() @ y, draw() @ y, [], rows)


def surges(random):
    """A worst case of two loads, each with two supplies. Its vertices are whole only at a whole x."""
    x, y = cp.Variable(2, name="x", bounds=[0, 2]), cp.Variable(4, name="y", bounds=[0, 2])
    cost, rows = random.integers(1, 9, 4) @ y, [y[::2] + y[1::2] >= x, y[::2] <= 1]
    return Draft(x, grid(range(3), 2), y, grid(range(3), 4), -cost, cost, [cp.sum(x) <= 3], rows)


def two_markets(random):
    draft = surges(random)
    draft.wish = random.integers(-4, 5, 2) @ draft.x + random.integers(-4, 5, 4) @ draft.y
    return draft


def a_tax(random):
    x, y = cp.Variable(2, name="x", bounds=[0, 3]), cp.Variable(3, name="y", bounds=[0, 1])
    paid = (x[0] - x[1]) * (random.integers(-2, 3, 3) @ y)
    cost = random.integers(-3, 4, 3) @ y + paid
    return Draft(x, grid(range(4), 2), y, grid([0, 1], 3), -paid, cost, [], [cp.sum(y) <= 2])


OF_ONE_PROOF = {"surges": surges, "two markets": two_markets, "a tax": a_tax, "product line": product_line}
CLASSES = {
    "packing": packing,
    "fractional packing": lambda random: packing(random, whole=False),
    **{make.__name__: make for make in (integers, delays, tolls, menu, assortment, capacities)},
}


def _constant(draft, random):
    draft.wish, draft.cost = draft.wish + random.integers(-9, 9), draft.cost + random.integers(-9, 9)


def _parameter(draft, random):
    amount, weight = cp.Parameter(value=float(random.integers(-9, 9))), cp.Parameter(value=2.0)
    draft.wish, draft.cost = draft.wish - amount, weight * (draft.cost + amount + draft.x[0])


def _free_variable(draft, random):
    payout = cp.Variable(name="payout")
    draft.extras.append((payout, -10.0))
    draft.own_rows.append(payout <= draft.x[0])


def _unused_variable(draft, random):
    draft.extras.append((cp.Variable(2, name="unused"), np.zeros(2)))


def _paid_variable(draft, random):
    fee = cp.Variable(name="fee", bounds=[-1, 2])
    draft.extras.append((fee, 2.0))
    draft.wish = draft.wish - fee


def _cone(draft, random):
    draft.own_rows.append(cp.SOC(cp.Constant(random.uniform(0.9, 3)), draft.x - 1))


def _followers_cone(draft, random):
    """It holds at every y, or at none."""
    draft.rows.append(cp.SOC(20 - 21 * draft.x[0] / max(x[0] for x in draft.xs) * random.integers(2), draft.y))


def _domain(draft, random):
    draft.wish = draft.wish - cp.sqrt(draft.x[0] - draft.x[1] + random.integers(2))


def _followers_domain(draft, random):
    draft.cost = draft.cost + cp.sqrt(draft.x[1] - draft.x[0])


def _coupling(draft, random):
    row = random.integers(-2, 3, draft.x.size) @ draft.x + random.integers(-2, 3, draft.y.size) @ draft.y
    draft.own_rows.append(row <= random.integers(0, 3))


def _followers_row_on_x(draft, random):
    draft.rows.append(draft.x[0] <= draft.x[1])


def _own_costs(draft, random):
    draft.wish = draft.wish + random.integers(-3, 4, draft.x.size) @ draft.x


def _weight_of_zero(draft, random):
    draft.cost = draft.cost * (draft.x[0] if random.integers(2) else cp.Parameter(nonneg=True, value=0.0))


def _leaders_weight(draft, random):
    draft.wish = draft.wish * (1 - draft.x[0])


def _dust(draft, random):
    draft.wish = draft.wish + 1e-12 * cp.sum(draft.y)
    draft.own_rows.append(draft.x[0] + 1e-12 * draft.x[1] >= -1e-12)
    draft.rows.append(cp.sum(draft.y) + 1e-12 * draft.x[0] >= -1e-12)


INTRUDERS = {
    intruder.__name__.strip("_"): intruder
    for intruder in (
        *(_constant, _parameter, _free_variable, _unused_variable, _paid_variable, _cone, _followers_cone, _domain),
        *(_followers_domain, _coupling, _followers_row_on_x, _own_costs, _weight_of_zero, _leaders_weight, _dust),
    )
}


def drafted(kind, intruders, seed):
    random = np.random.default_rng(seed)
    draft = (CLASSES | OF_ONE_PROOF)[kind](random)
    for name in intruders:
        INTRUDERS[name](draft, random)
    return draft


def holds(rows, tolerance=1e-9):
    with np.errstate(all="ignore"):
        return all(np.max(row.violation()) <= tolerance for row in rows)


def value_of(expression):
    """Infinite outside its domain."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(expression.value, nan=np.inf, posinf=np.inf))


def responses(draft):
    """The follower's least cost over the vertices at the current x, and those that attain it."""
    costs = []
    for y in draft.ys:
        draft.y.save_value(y)
        costs.append(value_of(draft.cost) if holds(draft.rows) else np.inf)
    return min(costs), [y for y, cost in zip(draft.ys, costs, strict=True) if cost < min(costs) + 1e-9]


def enumerated(draft, pessimistic=False):
    best = np.inf
    for extra, value in draft.extras:
        extra.save_value(np.asarray(value))
    for x in draft.xs:
        draft.x.save_value(x)
        values = []
        for y in responses(draft)[1]:
            draft.y.save_value(y)
            values.append(value_of(draft.wish) if holds(draft.own_rows) else np.inf)
        best = min(best, (max if pessimistic else min)(values, default=np.inf))
    for variable in (draft.x, draft.y, *(extra for extra, _ in draft.extras)):
        variable.value = None
    return best


def assert_true(result, draft, best):
    """Nothing that the result claims is contradicted by the enumeration."""
    assert result.status != "unbounded"
    assert result.bound <= best + 2e-4 * (1 + abs(best))
    assert result.status != "infeasible" or best == np.inf
    if result.status in ("optimal", "feasible"):
        assert result.bound <= result.value
        assert holds(draft.own_rows + draft.rows, 1e-5)
        wish, cost = value_of(draft.wish), value_of(draft.cost)
        assert wish == np.inf or abs(wish - result.value) <= 1e-3  # A root's argument may be zero but for rounding.
        assert cost == np.inf or cost <= responses(draft)[0] + 1e-4
