"""The user's own settings: which are taken, which solves they reach, and that none makes a false proof."""

import copy
import traceback
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from enumeration import by_active_sets
from models import assert_proved, bard, example_3_1, random_linear, scalars

import bilevel_dsl as bl
from bilevel_dsl.ir import Outcome
from bilevel_dsl.ir.expression import Symbol
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.registry import CheckingSolver, Solver, default_nlp, local_backend, tuned_by
from bilevel_dsl.ir.runtime import loading
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.methods.options import Options, solvers_of
from bilevel_dsl.methods.pool import Pool

ONE_STEP = {
    "casadi": {"max_iter": 1},
    "cyipopt": {"max_iter": 1},
    "scipy": {"maxiter": 1},
    "clarabel": {"max_iter": 1},
    "highs": {"simplex_iteration_limit": 0},
}
HARMLESS = {
    "ipopt": {"max_iter": 400},
    "scip": {"limits/memory": 2000},
    "highs": {"random_seed": 3},
    "clarabel": {"max_iter": 150},
}


def parsed(settings, **options):
    return Options.parse({"solver_options": settings, **options}).solver_options


def packing(size, is_integer):
    """Three rows of a knapsack, and the optimum over whole numbers."""
    random, w = np.random.default_rng(1), Symbol.vector("w", size)
    weights = random.integers(10, 60, (3, size)) / 64
    profits, room = weights.mean(axis=0) + random.uniform(0, 0.1, size), weights.sum(axis=1) / 2
    rows = tuple(Constraints("room", w.expression.dot(row) - limit) for row, limit in zip(weights, room, strict=True))
    choices = np.array(list(product((0.0, 1.0), repeat=size)))
    best = -(choices @ profits)[(choices @ weights.T <= room).all(axis=1)].max()
    return Program("a packing", -w.expression.dot(profits), (Variables.of(w, 0.0, 1.0, is_integer),), rows), best


def test_ipopt_is_the_default_one():
    assert local_backend("ipopt") == local_backend("auto") == default_nlp()
    assert bard()[0].solve(method="relaxation", backend="ipopt").value == pytest.approx(17)
    assert parsed({"ipopt": {"tol": 1}}) == {default_nlp(): {"tol": 1.0}}
    assert parsed({"ipopt": {"tol": 1, "max_iter": 2}, "casadi": {"tol": 3}}, backend="casadi") == {
        "casadi": {"tol": 3.0, "max_iter": 2}
    }


FAULTS = {
    "casadi": {"no_such": 1, "max_iter": 1.5, "mu_strategy": "none", "tol": -1, "resto.bound_relax_factor": 1e-8},
    "scipy": {"no_such": 1, "maxiter": "3", "eps": 1e-3},
    "clarabel": {"no_such": 1, "max_iter": -1, "direct_solve_method": "none", "tol_feas": 1e-3},
    "scs": {"no_such": 1, "alpha": 5, "eps_abs": 1e-3, "max_iters": 10**6},
    "highs": {
        **{"no_such": 1, "mip_heuristic_effort": 2, "presolve": False, "solve_relaxation": True, "solver": "ipm"},
        **dict.fromkeys(("mip_rel_gap", "objective_bound", "time_limit", "mip_feasibility_tolerance"), 0.1),
        **{"infinite_bound": 1e15, "user_bound_scale": 9},
    },
    "scip": {
        **{"no/such": 1, "limits/memory": -1, "limits/nodes": 1.5, "lp/pricing": "z", "timing/enabled": False},
        **dict.fromkeys(("limits/gap", "limits/dual", "limits/time", "numerics/feastol"), 1e-3),
        **{f"constraints/nonlinear/{name}": True for name in ("reformbinprods", "assumeconvex")},
        **{"constraints/SOS1/boundcutsfreq": 1, "misc/catchctrlc": True},
    },
    "gurobi": {"NoSuch": 1, "MIPFocus": 9, "MIPGap": 0.1, "Cutoff": 0, "IntFeasTol": 0.1, "OptimalityTarget": 1},
}
FAULTS["cyipopt"] = FAULTS["casadi"]


def test_a_fault_is_named_and_nothing_is_printed(backend, capfd):
    for name, value in FAULTS[backend].items():
        with pytest.raises(bl.OptionError, match=name):
            parsed({backend: {name: value}})
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scpi": {}}, "Did you mean 'scip"),
        ({"limits/memory": 2000}, "by backend"),
        ({"scip": {1: 2}}, "by backend"),
        ([("scip", {})], "must be a dict"),
        ({"scip": {"limits/memroy": 1}}, "Did you mean 'limits/memory'"),
        ({"scip": {"limits/gap": 0.1}}, "gap_tolerance="),
        ({"ipopt": {"linear_solver": "ma57", "hsllib": "no such library"}}, "ma57"),
    ],
)
def test_the_message_says_what_to_do(settings, message):
    with pytest.raises(bl.OptionError, match=message):
        bard()[0].solve(solver_options=settings)


def test_another_spelling_is_refused_too(gurobi):
    with pytest.raises(bl.OptionError, match="gap_tolerance="):
        parsed({gurobi: {"mip_gap": 0.1}})


def test_a_warm_solver_forgets_them_and_a_check_never_has_them(backend):
    if backend not in ONE_STEP:
        return
    program, settings = packing(6, False)[0], parsed({backend: ONE_STEP[backend]})
    solver = Solver(program, backend)
    for _ in range(2):
        assert solver.solve().outcome == Outcome.SOLVED
        with tuned_by(settings):
            assert solver.solve().outcome in (Outcome.STOPPED, Outcome.FAILED)
            assert CheckingSolver(program, backend).solve().outcome == Outcome.SOLVED


LIMITS = {
    "scip": [{"limits/nodes": 1}, {"limits/solutions": 1}, {"limits/memory": 0}],
    "highs": [{"mip_max_nodes": 0}, {"mip_max_improving_sols": 1, "threads": 2}],
    "gurobi": [{"NodeLimit": 0}, {"SolutionLimit": 1}, {"WorkLimit": 0}],
}


def test_a_tree_at_the_users_limit_claims_only_what_it_has_proved(backend):
    program, best = packing(14, True) if backend in LIMITS else (None, None)
    for limit in LIMITS.get(backend, ()):
        with tuned_by(parsed({backend: limit})):
            answer = Solver(program, backend).solve()
        assert answer.outcome in (Outcome.STOPPED, Outcome.FAILED), limit
        assert answer.bound <= best + 1e-6


def test_a_solve_ends_without_a_proof_at_the_users_limit():
    problem, *_, data = random_linear(3, 3, 3, 0)
    limits = {"scip": {"limits/nodes": 0}, "highs": {"mip_max_nodes": 0}}
    result = problem.solve(method="global", solver_options=limits)
    assert result.status == "feasible" and (result.bound is None or result.bound <= by_active_sets(data))
    assert_proved(problem.solve(method="global"), by_active_sets(data))


def nonconvex():
    return example_3_1()[0].solve(method="direct", starts=1, solver_options=HARMLESS)


def pessimistic():
    x, y = scalars((0, 1), (0, 1))
    levels = bl.Leader([x], cp.Minimize(y - x)), bl.Follower([y], cp.Minimize(x * y), [y <= 2 - x])
    return bl.Problem(*levels, pessimistic=True).solve(work_limit=0.2, solver_options=HARMLESS)


def game():
    (a, y), b = scalars((0, 4), (0, 4)), cp.Variable(name="b", bounds=[0, 4])
    leaders = [bl.Leader([own], cp.Minimize((own - 1) ** 2 + y)) for own in (a, b)]
    return bl.Game(leaders, bl.Follower([y], cp.Minimize(y), [y >= a + b])).solve(solver_options=HARMLESS)


@pytest.mark.filterwarnings("ignore::bilevel_dsl.BilevelWarning")
@pytest.mark.parametrize("solve", [nonconvex, pessimistic, game])
def test_they_reach_the_methods_and_no_response(solve, monkeypatch, capfd):
    tuned, given = set(), copy.deepcopy(HARMLESS)

    def spy(original):
        def call(self, request):
            if request.solver_options:
                tuned.update(frame.f_globals["__name__"] for frame, _ in traceback.walk_stack(None))
            return original(self, request)

        return call

    for backend in map(loading.load, (default_nlp(), "highs", "scip", "clarabel")):
        monkeypatch.setattr(backend, "solve", spy(backend.solve))
    solve()
    checks = {name for name in tuned if name.startswith(("bilevel_dsl.lower_level", "bilevel_dsl.verification"))}
    assert tuned and checks <= {"bilevel_dsl.lower_level.faces"}  # The methods' walk between faces lives there.
    assert given == HARMLESS and capfd.readouterr() == ("", "")


def outcome(*_):
    return Solver(packing(6, False)[0], "clarabel").solve().outcome


def test_they_reach_a_worker():
    with ThreadPoolExecutor(1) as executor:
        options = Options.parse({"executor": executor, "solver_options": {"clarabel": ONE_STEP["clarabel"]}})
        with solvers_of(options):
            pool = Pool(options, outcome, None)
        pool.submit(0, None, Deadline())
        assert executor.submit(outcome).result() == Outcome.SOLVED
    assert [answer for _, answer in pool.finished()] == [Outcome.FAILED]


LOUD = {
    "casadi": {"print_level": 5},
    "scip": {"display/verblevel": 4},
    "highs": {"output_flag": True},
    "gurobi": {"OutputFlag": 1},
    "scs": {"verbose": True},
}


def test_output_comes_when_it_is_asked_for(backend, capfd):
    if backend in LOUD:
        settings = parsed({backend: LOUD[backend]})
        assert capfd.readouterr().out == ""
        with tuned_by(settings):
            Solver(packing(3, False)[0], backend).solve()
        assert capfd.readouterr().out
