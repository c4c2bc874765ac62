"""One conformance suite for every backend. Each expected value follows from the KKT conditions by hand."""

import time
from importlib.metadata import EntryPoint

import numpy as np
import pytest
from models import bard

import bilevel_dsl as bl
from bilevel_dsl.ir import Outcome
from bilevel_dsl.ir.cones import Cones
from bilevel_dsl.ir.expression import Symbol, apply, lift, stack
from bilevel_dsl.ir.program import Constraints, Pairs, Program, Variables
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.ir.runtime import loading

W, P = Symbol.vector("w", 3), Symbol.vector("p", 1)
a, b, c, p = *(W.expression[i] for i in range(3)), P.expression


def program(objective, *rows, lower=0.0, upper=10.0, integer=False, **blocks):
    return Program(
        "test", objective, (Variables.of(W, lower, upper, integer),), rows, parameters={P: np.ones(1)}, **blocks
    )


def linear():
    rows = Constraints("demand", 2 * p - a - b), Constraints("tie", c - b - 1.0, True)
    return program(a + 2 * b + c + 5.0, *rows, upper=np.array([1.0, 10, 10]))


CASES = {
    "linear": (linear, [1, 1, 2], 10),
    "quadratic": (
        lambda: program(((W.expression - 2) ** 2).sum(), Constraints("sum", a + b + c - 3 * p)),
        [1, 1, 1],
        3,
    ),
    "nonlinear": (
        lambda: program(-apply("log", a + 1) + b + c, Constraints("ball", a**2 - 4 * p)),
        [2, 0, 0],
        -np.log(3),
    ),
    "soc": (lambda: program(a + b + c, cones=(Cones("k", "soc", stack([a, b + 3, c + 4])),)), [5, 0, 0], 5),
    "exp": (lambda: program(a + b + c, cones=(Cones("k", "exp", stack([b + 1, p, a])),)), [np.e, 0, 0], np.e),
    "pow": (
        lambda: program(a + b + c, cones=(Cones("k", "pow", stack([a, b, lift(2.0)]), 3, np.array([0.5])),)),
        [2, 2, 0],
        4,
    ),
    "pairs": (lambda: program(c - 2 * a - b, pairs=(Pairs("either", a, b),)), [10, 0, 0], -20),
    "integer": (lambda: program(c + b - a, Constraints("cap", 2 * a - 7 * p), integer=True), [3, 0, 0], -3),
}


@pytest.mark.parametrize("case", CASES)
def test_solves_what_it_claims_and_refuses_the_rest(backend, case, capfd):
    build, point, value = CASES[case]
    problem, features = build(), loading.load(backend).features
    smoothed = {"cones"} if "nonlinear" in features else set()
    if problem.features - features - smoothed:
        with pytest.raises(bl.BackendError, match=backend):
            Solver(problem, backend)
        return
    answer = Solver(problem, backend).solve({W: np.array([3.0, 0.1, 0.1])})
    assert answer.outcome == Outcome.SOLVED
    assert answer.value == pytest.approx(value, abs=1e-5)
    np.testing.assert_allclose(answer.point, point, atol=2e-3)
    assert capfd.readouterr() == ("", "")


def test_multiplier_signs(backend):
    answer = Solver(linear(), backend).solve()
    if backend in ("scip", "gurobi"):
        assert answer.bound == pytest.approx(10)
    else:
        np.testing.assert_allclose(answer.multipliers, [3, -1], atol=1e-5)
        np.testing.assert_allclose(answer.bound_multipliers, [2, 0, 0], atol=1e-5)


def test_new_parameters_and_bounds_reuse_the_solver(backend):
    solver = Solver(linear(), backend)
    assert [solver.solve({P: np.array([v])}).value for v in (1.0, 2.0, 1.0)] == pytest.approx([10, 16, 10], abs=1e-5)
    assert solver.solve(bounds=(np.zeros(3), np.array([0.0, 10, 10]))).value == pytest.approx(12, abs=1e-5)


def test_infeasible_and_unbounded_are_never_solved(backend):
    infeasible = Solver(linear(), backend).solve({P: np.array([50.0])}).outcome
    unbounded = Solver(program(b - a, Constraints("row", b - c), upper=np.inf), backend).solve().outcome
    assert Outcome.SOLVED not in (infeasible, unbounded)
    if backend in ("clarabel", "highs", "scip", "gurobi"):
        assert (infeasible, unbounded) == (Outcome.INFEASIBLE, Outcome.UNBOUNDED)


def test_stops_when_told(backend):
    solver = Solver(linear(), backend)
    assert solver.solve(deadline=time.monotonic()).outcome == Outcome.STOPPED
    assert solver.solve(interrupted=lambda: True).outcome == Outcome.STOPPED


def test_an_nlp_solve_is_interrupted_between_iterations(nlp):
    polls = iter(range(10**6))
    rosenbrock = program(100 * (b - a**2) ** 2 + (a - 3) ** 2 + c)
    assert Solver(rosenbrock, nlp).solve(interrupted=lambda: next(polls) > 2).outcome == Outcome.STOPPED


def test_scipy_takes_a_large_program():
    w = Symbol.vector("w", 500)
    rows = (Constraints("sum", w.expression.sum() - 500.0),)
    large = Program("large", ((w.expression - 2) ** 2).sum(), (Variables.of(w, 0.0),), rows)
    answer = Solver(large, "scipy").solve({w: np.full(500, 0.5)})
    np.testing.assert_allclose(answer.point, 1, atol=1e-4)
    np.testing.assert_allclose(answer.multipliers, [2], atol=1e-3)


def test_a_missing_backend_says_how_to_install_it(monkeypatch):
    missing = EntryPoint("cyipopt", "no_such_module:Backend", "bilevel_dsl.backends")
    monkeypatch.setattr(loading, "registered", lambda: {"cyipopt": missing})
    loading.load.cache_clear()
    with pytest.raises(bl.BackendError, match="pip install cyipopt"):
        bard()[0].solve(backend="cyipopt")


def test_a_paused_solve_leaves_the_solver_usable(backend, monkeypatch):
    """Methods share a follower's solver, and one takes its turn while another waits inside a poll."""
    solver, polls, inner = Solver(linear(), backend), iter(range(10**6)), []

    def poll():
        if next(polls):  # The first comes before the backend is called.
            inner.append(solver.solve({P: np.array([2.0])}).value)
        return False

    monkeypatch.setattr("bilevel_backends.highs._POLLED_NONZEROS", 0)
    outer = solver.solve({P: np.ones(1)}, interrupted=poll)
    assert outer.value == pytest.approx(10, abs=1e-5)
    assert set(np.round(inner, 3)) == {16}


@pytest.mark.parametrize("demand", [7.5, 41.0])
def test_a_large_lp_of_independent_blocks(demand):
    """Each of 900 markets buys from its 40 cheapest units in turn. The last one's demand may exceed them all."""
    costs = np.random.default_rng(0).uniform(1, 9, (900, 40))
    output, demands = Symbol.vector("output", costs.size), np.append(np.full(899, 7.5), demand)
    balance = Constraints("balance", demands - output.expression.scatter(np.arange(costs.size) // 40, 900), True)
    program = Program("markets", output.expression.dot(costs.ravel()), (Variables.of(output, 0.0, 1.0),), (balance,))
    answer, merit = Solver(program, "highs").solve(), np.sort(costs)
    assert answer.outcome == (Outcome.SOLVED if demand < 40 else Outcome.INFEASIBLE)
    if demand < 40:
        assert answer.value == pytest.approx(merit[:, :7].sum() + merit[:, 7].sum() / 2)
        assert answer.multipliers == pytest.approx(merit[:, 7])


def test_a_row_that_was_idle_in_a_mip_returns_when_the_bounds_widen():
    """Maximises y0 + y1 over integers with 2 y0 + 2 y1 <= 7, which cannot fail while both are at most one."""
    y = Symbol.vector("y", 2)
    rows = (Constraints("sum", 2.0 * y.expression.sum() - 7.0),)
    solver = Solver(Program("two integers", -y.expression.sum(), (Variables.of(y, 0.0, 5.0, True),), rows), "highs")
    values = [solver.solve(bounds=(np.zeros(2), np.full(2, most))).value for most in (1.0, 5.0, 1.0, 2.0)]
    assert values == pytest.approx([-2, -3, -2, -3])


@pytest.mark.parametrize(("width", "rows"), [(0.0, 2), (1e-12, 1)])
def test_a_warm_start_without_an_interior(width, rows):
    """Ipopt's own warm start crashes on both. The last two variables are 1, so the first is 1."""
    w = Symbol.vector("w", 3)
    equations = Constraints("sums", w.expression[1 : 1 + rows] + w.expression[0] - 2.0, True)
    variables = Variables.of(w, np.array([0.0, 1.0, 1.0]), np.array([5.0, 1.0 + width, 1.0 + width]))
    answer = Solver(Program("no interior", w.expression[0], (variables,), (equations,)), "casadi").solve(warm=True)
    assert (answer.outcome, answer.value) == (Outcome.SOLVED, pytest.approx(1.0))
