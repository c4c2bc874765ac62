"""Integer assignments, the reach of an attacker's budget, and worst cases at vertices, against enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import assert_proved, only
from scipy.optimize import linprog

import bilevel_dsl as bl
from bilevel_dsl.compiler.standard_form import plain_level
from bilevel_dsl.exact.assignments import Assignments
from bilevel_dsl.exact.discrete_choice.milp import DISCRETE_CHOICE
from bilevel_dsl.exact.dualisation import DUALISATION
from bilevel_dsl.exact.enumeration import evaluators
from bilevel_dsl.exact.enumeration.search import ENUMERATION
from bilevel_dsl.ir.expression import Symbol
from bilevel_dsl.ir.program import Variables

seeds = st.integers(0, 10**6)


def solved_by(proof, problem, **options):
    with pytest.MonkeyPatch.context() as patch:
        only(patch, exact=[proof])
        return problem.solve(**options)


@settings(max_examples=40)
@given(seeds)
def test_the_list_is_whole_and_the_count_no_less(seed):
    random, x = np.random.default_rng(seed), Symbol.vector("x", 5)
    low, high = random.integers(-2, 1, 5) * 1.0, random.integers(0, 3, 5) * 1.0
    rows, limits = random.integers(-3, 4, (3, 5)) * (random.random((3, 5)) < 0.6), random.integers(-1, 5, 3)
    excess = x.expression.transform(1.0 * rows) - limits
    leader = plain_level("leader", Variables.of(x, low, high, True), excess[0], excess, excess[:0])
    assignments = Assignments.of(leader, np.ones(5, dtype=bool), {x: (low, high)})
    box = itertools.product(*map(np.arange, low, high + 1))
    expected = {point for point in box if (rows @ point <= limits).all()}
    assert set(map(tuple, assignments.listed())) == expected
    assert assignments.count >= len(expected) - 1e-6


def test_a_planner_gets_the_lowest_price_that_is_optimal():
    """Plants of size 1 cost 1, 2, 3, ..., and the load is 4. With k free units built, any price from 4 - k to 5 - k is
    optimal. Units cost 1, 3 and 5, and each saves the consumers 4: two are built, for 4 + 4 * 2.
    """
    built, output = cp.Variable(3, name="built", boolean=True), cp.Variable(6, name="output", bounds=[0, 1])
    market = bl.Follower(
        output, cp.Minimize(np.arange(1, 7) @ output), [balance := 4 - cp.sum(built) - cp.sum(output) == 0]
    )
    planner = bl.Leader(built, cp.Minimize(np.array([1, 3, 5]) @ built + 4 * market.dual(balance)))
    assert_proved(solved_by(ENUMERATION, bl.Problem(planner, market)), 12)


@settings(max_examples=15)
@given(seeds)
def test_lines_that_switch(seed):
    random = np.random.default_rng(seed)
    gains, costs, need = random.integers(-2, 4, (2, 4)), random.integers(1, 5, 4), random.integers(1, 5, 2)
    lost, y = cp.Variable(4, name="lost", boolean=True), cp.Variable(4, name="y", bounds=[0, 2])
    cost = costs @ y
    operator = bl.Follower(y, cp.Minimize(cost), [gains @ cp.multiply(1 - lost, y) >= need])
    plans = (np.array(plan) for plan in itertools.product([0, 1], repeat=4) if sum(plan) <= 2)
    answers = [(linprog(costs, -gains * (1 - plan), -need, bounds=(0, 2)), plan) for plan in plans]
    best = max((answer.fun - 0.1 * plan.sum() for answer, plan in answers if answer.status == 0), default=np.inf)
    attacker = bl.Leader(lost, cp.Maximize(cost - 0.1 * cp.sum(lost)), [cp.sum(lost) <= 2])
    assert_proved(solved_by(ENUMERATION, bl.Problem(attacker, operator)), best)


@settings(max_examples=15)
@given(seeds)
def test_no_option_within_the_attackers_reach_is_lost(seed):
    random = np.random.default_rng(seed)
    distance, prices, site = random.integers(1, 6, (3, 7)), random.integers(1, 4, 6), np.array([0, 1, 2, 3, 4, 5, 0])
    struck, used = cp.Variable(6, name="struck", boolean=True), cp.Variable((3, 7), name="used", nonneg=True)
    travel = cp.sum(cp.multiply(distance, used))
    users = bl.Follower(used, cp.Minimize(travel), [cp.sum(used, axis=1) == 1, used <= 1 - struck[site][None]])
    plans = [plan for plan in map(np.array, itertools.product([0, 1], repeat=6)) if prices @ plan <= 4]
    best = max(distance[:, plan[site] == 0].min(axis=1).sum() for plan in plans)
    attacker = bl.Leader(struck, cp.Maximize(travel), [prices @ struck <= 4])
    assert_proved(solved_by(DISCRETE_CHOICE, bl.Problem(attacker, users)), best)


SETS = {
    "a budget": lambda s: [s >= 0, s <= 1, cp.sum(s) <= 2],
    "a broken budget": lambda s: [s >= 0, s <= 1, cp.sum(s) <= 1.5],
    "a spent budget": lambda s: [s >= 0, s <= 1, cp.sum(s) == 1.5],
    "two budgets": lambda s: [s >= 0, s <= 1, s[0] + s[1] <= 1.5, s[2] <= 0.5],
    "nested budgets": lambda s: [s >= 0, s <= 1, s[0] + s[1] <= 1, cp.sum(s) <= 1.5],
    "both ways": lambda s: [cp.abs(s) <= 1, cp.norm1(s) <= 1.5],
    "a box": lambda s: [s >= -1, s <= 1],
}


@pytest.mark.parametrize("proof", [DUALISATION, ENUMERATION], ids=lambda proof: proof.name)
@pytest.mark.parametrize("name", SETS)
@settings(max_examples=3)
@given(seeds)
def test_a_worst_case(name, proof, seed):
    """Every vertex of these sets lies on the grid of halves."""
    random, surge = np.random.default_rng(seed), cp.Variable(3, name="surge")
    freight, swing = random.integers(1, 9, (2, 3)), random.choice([-2, -1, 1, 2], 3)
    rows = np.vstack([np.kron(np.eye(2), np.ones(3)), -np.kron(np.ones(2), np.eye(3))])
    best = -np.inf
    for surge.value in map(np.array, itertools.product(np.linspace(-1, 1, 5), repeat=3)):
        if all(row.value() for row in SETS[name](surge)):
            best = max(best, linprog(freight.ravel(), rows, np.r_[5, 20, -3 - swing * surge.value]).fun)
    surge.value, sent = None, cp.Variable((2, 3), name="sent", nonneg=True)
    cost = cp.sum(cp.multiply(freight, sent))
    served = [cp.sum(sent, axis=1) <= np.array([5, 20]), cp.sum(sent, axis=0) >= 3 + cp.multiply(swing, surge)]
    nature = bl.Leader(surge, cp.Maximize(cost), SETS[name](surge))
    assert_proved(solved_by(proof, bl.Problem(nature, bl.Follower(sent, cp.Minimize(cost), served))), best)


@pytest.mark.parametrize("proof", [DUALISATION, ENUMERATION], ids=lambda proof: proof.name)
def test_a_vertex_without_a_response_proves_nothing(proof):
    """Only 1.5 can be served, so the worst case, 1 * 2 + 0.5 * 1, is no vertex of the box."""
    surge, sent = cp.Variable(2, name="surge", bounds=[0, 1]), cp.Variable(2, name="sent", nonneg=True)
    cost = 2 * sent[0] + sent[1]
    operator = bl.Follower(sent, cp.Minimize(cost), [sent >= surge, cp.sum(sent) <= 1.5])
    result = solved_by(proof, bl.Problem(bl.Leader(surge, cp.Maximize(cost)), operator), presolve=False)
    assert result.bound >= 2.5 - 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_delays_of_a_project_that_can_be_hurried(monkeypatch, seed):
    """The budget for hurrying makes it no network, but the dual's rows still bound each task's multipliers."""
    random, before = np.random.default_rng(seed), np.array([(0, 2), (1, 2), (1, 3), (2, 4), (3, 4), (2, 5), (3, 5)]).T
    durations, delays, costs = random.uniform(2, 9, (3, 6))
    hit, length = cp.Variable(6, boolean=True), cp.Variable()
    start, hurry = cp.Variable(6, nonneg=True), cp.Variable(6, bounds=[0, 2])

    def manager(hit):
        end = start + durations + cp.multiply(delays, hit) - hurry
        return cp.Minimize(length), [start[before[1]] >= end[before[0]], length >= end, costs @ hurry <= 9]

    attacks = (np.isin(np.arange(6), pair) * 1.0 for pair in itertools.combinations(range(6), 2))
    worst = max(cp.Problem(*manager(attack)).solve(solver="CLARABEL") for attack in attacks)
    only(monkeypatch, exact=[DUALISATION])
    attacker = bl.Leader([hit], cp.Maximize(length), [cp.sum(hit) <= 2])
    assert_proved(bl.Problem(attacker, bl.Follower([start, hurry, length], *manager(hit))).solve(), worst)


def test_sites_against_a_rival_who_takes_the_nearer_customers():
    random = np.random.default_rng(0)
    distance, worth = random.uniform(0, 1, (8, 6)), random.integers(1, 20, 8)
    ours, theirs, lost = cp.Variable(6, boolean=True), cp.Variable(6, boolean=True), cp.Variable(8, boolean=True)
    rows = [lost <= 1 - ours[site] + (distance < distance[:, [site]]) @ theirs for site in range(6)]
    rival = bl.Follower([theirs, lost], cp.Maximize(worth @ lost), [cp.sum(theirs) == 2, *rows])
    problem = bl.Problem(bl.Leader([ours], cp.Minimize(worth @ lost), [cp.sum(ours) == 2]), rival)
    nearest = np.array([distance[:, pair].min(axis=1) for pair in itertools.combinations(range(6), 2)])
    least = min(((nearest < own) @ worth).max() for own in nearest)
    assert "exact methods: branch and cut" in str(problem.explain())
    assert_proved(problem.solve(), least)
    assert_proved(solved_by(ENUMERATION, problem), least)


@pytest.mark.parametrize("need", [6, 39])
def test_many_plans_at_once(monkeypatch, need):
    """Of 40 plants of size one, the loss of the two cheapest costs most. For a need of 39, only one may be lost."""
    monkeypatch.setattr(evaluators, "_LONG_RUN", 1)
    only(monkeypatch, exact=[ENUMERATION])
    costs, lost, output = np.arange(1, 41), cp.Variable(40, boolean=True), cp.Variable(40, nonneg=True)
    operator = bl.Follower([output], cp.Minimize(costs @ output), [cp.sum(output) == need, output <= 1 - lost])
    problem = bl.Problem(bl.Leader([lost], cp.Maximize(costs @ output), [cp.sum(lost) <= 2]), operator)
    assert_proved(problem.solve(), costs[min(2, 40 - need) :][:need].sum())


def test_roads_where_only_the_total_flow_is_unique():
    """Two groups of one unit share the open roads, each of delay v^3. So k roads take 2/k each, for 16/k^3 in all."""
    built, flow = cp.Variable(3, name="built", boolean=True), cp.Variable((3, 2), name="flow", nonneg=True)
    volume = cp.sum(flow, axis=1)
    delay = cp.sum(cp.power(volume, 4))
    drivers = bl.Follower(flow, cp.Minimize(delay / 4), [cp.sum(flow, axis=0) == 1, volume <= 2 * built])
    city = bl.Leader(built, cp.Minimize(delay + np.array([1, 2, 3]) @ built))
    assert_proved(solved_by(ENUMERATION, bl.Problem(city, drivers)), 2 + 3)


@settings(max_examples=6)
@given(seeds)
def test_ties_of_an_integer_follower_and_a_continuous_choice(seed):
    random = np.random.default_rng(seed)
    gains, tastes, fees = random.integers(1, 3, 4), random.integers(-3, 4, 4), random.integers(-2, 3, 2)
    x, y, spare = cp.Variable(2, boolean=True), cp.Variable(4, boolean=True), cp.Variable(bounds=[0, 9])
    follower = bl.Follower(y, cp.Maximize(gains @ y), [cp.sum(y) <= 1 + x[0], y[0] <= x[1]])
    cost = cp.square(tastes @ y - 1) + fees @ x
    leader = bl.Leader([x, spare], cp.Minimize(cost + spare), [spare >= y[1] + y[2]])
    best = np.inf
    for x.value in map(np.array, itertools.product([0, 1], repeat=2)):
        picks = [v for v in map(np.array, itertools.product([0, 1], repeat=4)) if v.sum() <= 1 + x.value[0]]
        picks = [v for v in picks if v[0] <= x.value[1]]
        for y.value in (v for v in picks if gains @ v == max(picks @ gains)):
            best = min(best, cost.value + y.value[1:3].sum())
    x.value = y.value = None
    assert_proved(solved_by(ENUMERATION, bl.Problem(leader, follower)), best)


def contract(extra_rows=lambda effort: []):
    """Work costs 1 and succeeds with chance 0.8, shirking is free and succeeds with 0.3. Success is worth 20."""
    wage, effort = cp.Variable(2, name="wage", bounds=[0, 25]), cp.Variable(2, name="effort", nonneg=True)
    chance = np.array([[0.7, 0.3], [0.2, 0.8]])
    utility = effort @ (chance @ cp.sqrt(wage) - np.array([0, 1]))
    profit = effort @ (chance @ (np.array([0, 20]) - wage))
    agent = bl.Follower(effort, cp.Maximize(utility), [cp.sum(effort) == 1])
    return bl.Problem(bl.Leader(wage, cp.Maximize(profit), [2 * utility >= 2, *extra_rows(effort)]), agent)


def test_a_contract_for_each_effort():
    """Work needs roots of wages with b - a >= 2 and 0.2a + 0.8b >= 2, so a = 0.4 and b = 2.4. Shirking yields 6 - 1."""
    assert_proved(solved_by(ENUMERATION, contract()), 16 - 0.2 * 0.4**2 - 0.8 * 2.4**2)


def test_vertices_are_not_listed_where_the_leader_needs_a_mixture():
    explanation = str(contract(lambda effort: [effort[1] <= 0.5]).explain())
    assert "enumeration: the followers see wage[0]" in explanation


@settings(max_examples=4)
@given(seeds)
def test_buyers_of_several_goods_who_may_abstain(seed):
    """Each group's choice changes only where the root of the price crosses a threshold, so those are the candidates."""
    random, price = np.random.default_rng(seed), cp.Variable(name="price", bounds=[0.25, 16])
    worth, slope, bought = random.uniform(1, 4, (2, 2)), random.uniform(1, 2, (2, 2)), cp.Variable((2, 2), nonneg=True)
    surplus = cp.sum(cp.multiply(bought, worth - slope * cp.sqrt(price)))
    buyers = bl.Follower(bought, cp.Maximize(surplus), [cp.sum(bought, axis=1) <= 1])
    problem = bl.Problem(bl.Leader(price, cp.Maximize(price * cp.sum(bought))), buyers)
    limits = (worth / slope).max(axis=1)
    assert_proved(solved_by(ENUMERATION, problem), max(root**2 * (limits >= root).sum() for root in limits))
