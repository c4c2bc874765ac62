"""No solver ends, hangs or deafens the process: signals, threads, forks and refusals."""

import gc
import signal
import subprocess
import sys
import textwrap
import threading
import weakref

import numpy as np
import pytest

from bilevel_backends import clarabel, highs, scip
from bilevel_dsl.ir import Outcome
from bilevel_dsl.ir.expression import Symbol, apply
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.ir.runtime.threads import Threads

W, P = Symbol.vector("w", 2), Symbol.vector("p", 1)
a, b, p = W.expression[0], W.expression[1], P.expression


def capped(integer=False):
    """The largest a + 2 b with p a + b <= 4 and b <= 3 is 6 + 1 / p."""
    variables = Variables.of(W, 0.0, np.array([10.0, 3.0]), integer)
    rows = Constraints("caps", p * a + b - 4.0), Constraints("idle", a - b - 20.0)
    return Program("capped", -a - 2 * b, (variables,), rows, parameters={P: np.ones(1)})


def raising_at_the_second_poll(action):
    polls = iter(range(10**6))

    def poll():
        if next(polls) == 1:  # The first comes before the backend is called.
            action()
        return False

    return poll


def test_an_exception_in_a_poll_reaches_the_caller(backend, monkeypatch, capfd):
    monkeypatch.setattr(highs, "_POLLED_NONZEROS", 0)
    solver = Solver(capped(), backend)
    with pytest.raises(SystemExit):
        solver.solve(interrupted=raising_at_the_second_poll(sys.exit))
    assert solver.solve().value == pytest.approx(-7, abs=1e-5)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["casadi", "clarabel", "highs", "scip"])
def test_a_signal_handlers_exception_stops_the_solver_and_reaches_the_caller(name, monkeypatch):
    monkeypatch.setattr(highs, "_POLLED_NONZEROS", 0)
    handled = threading.Event()

    def handler(*_):
        handled.set()
        raise ZeroDivisionError

    def send():
        assert threading.current_thread() is not threading.main_thread()
        signal.raise_signal(signal.SIGUSR1)
        handled.wait(60)

    before = signal.signal(signal.SIGUSR1, handler)
    try:
        with pytest.raises(ZeroDivisionError):
            Solver(capped(), name).solve(interrupted=raising_at_the_second_poll(send))
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_the_interior_point_method_is_polled(monkeypatch):
    monkeypatch.setattr(highs, "_POLLED_NONZEROS", 0)
    monkeypatch.setattr(highs, "_INTERIOR_NONZEROS", 0)
    w, random, polls = Symbol.vector("w", 40), np.random.default_rng(0), iter(range(10**6))
    rows = Constraints("rows", w.expression.transform(random.random((30, 40))) - 1.0)
    program = Program("dense", -w.expression.dot(random.random(40)), (Variables.of(w, 0.0),), (rows,))
    solver = Solver(program, "highs")
    assert solver.solve(interrupted=lambda: next(polls) > 0).outcome == Outcome.STOPPED
    assert solver._idle[0]._highs.getInfo().crossover_iteration_count <= 0


@pytest.mark.parametrize("threads", [None, Threads(most=0)])
def test_scip_serves_any_number_of_fresh_threads(threads, monkeypatch):
    """exp(a) - 2 a + sin(b) is least at a = log 2 and b = 3 pi / 2."""
    monkeypatch.setattr(scip, "_NLP_THREADS", threads or scip._NLP_THREADS)
    program = Program("wavy", apply("exp", a) - 2 * a + apply("sin", b), (Variables.of(W, 0.0, 6.0),))
    values = []
    for _ in range(70):
        thread = threading.Thread(target=lambda: values.append(Solver(program, "scip").solve(gap=1e-3).value))
        thread.start()
        thread.join()
    assert values == pytest.approx([1 - 2 * np.log(2)] * 70, abs=2e-3)


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize(
    "bad",
    [
        {"parameters": np.array([1e15])},
        {"cost": np.array([np.nan, 1])},
        {"cost": np.array([1e20, 1])},
        {"bounds": (np.full(2, 1e21), np.full(2, np.inf))},
    ],
)
def test_what_highs_refuses_is_a_failure_and_spoils_nothing(bad, integer):
    for is_warm in (False, True):
        solver = Solver(capped(integer), "highs")
        assert not is_warm or solver.solve().value == pytest.approx(-7)
        assert solver.solve(**bad).outcome == Outcome.FAILED
        assert solver.solve({P: np.array([0.5])}).value == pytest.approx(-8)


def test_a_panic_of_clarabel_is_a_failed_solve(monkeypatch):
    def panic(*_):
        raise type("PanicException", (BaseException,), {})("no eigenvalues")

    solver = Solver(capped(), "clarabel")
    with monkeypatch.context() as patch:
        patch.setattr(clarabel.ClarabelBackend, "_run", panic)
        assert solver.solve().outcome == Outcome.FAILED
    assert solver.solve().value == pytest.approx(-7, abs=1e-5)


def output_of(script):
    model = """
    import cvxpy as cp, numpy as np, bilevel_dsl as bl

    def model(budget):
        removed, packed = cp.Variable(4, boolean=True), cp.Variable(4, boolean=True)
        profit = np.array([5, 4, 3, 2]) @ packed
        rows = [cp.sum(packed) <= 2, np.array([3, 2, 2, 1]) @ packed <= 5, packed <= 1 - removed]
        leader = bl.Leader(removed, cp.Minimize(profit), [cp.sum(removed) <= budget])
        return bl.Problem(leader, bl.Follower(packed, cp.Maximize(profit), rows))
    """
    command = [sys.executable, "-c", textwrap.dedent(model) + textwrap.dedent(script)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, check=True).stdout.strip()


def test_a_forked_child_solves_after_its_parent_has():
    """The dearest items go, and the next two are packed."""
    script = """
    import multiprocessing

    def solve(budget):
        return round(model(budget).solve().value)

    whole = cp.Variable(integer=True)
    cp.Problem(cp.Minimize(whole), [whole >= 0.5]).solve(solver=cp.HIGHS, threads=2)
    first = solve(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(first, *pool.map(solve, [1, 2]))
    """
    assert output_of(script) == "9 7 5"


def test_a_paused_solver_does_not_keep_the_process_alive():
    script = """
    from types import SimpleNamespace
    from bilevel_dsl.ir.runtime.deadline import Deadline
    from bilevel_dsl.methods.streaming import streamed

    paused = streamed(SimpleNamespace(deadline=Deadline()), lambda emit, _: emit("paused"))
    print(next(paused))
    """
    assert output_of(script) == "paused"


def test_a_sparse_factorisation_in_one_of_our_threads_lets_the_process_end_well():
    script = """
        import scipy.sparse as sp
        from scipy.sparse.linalg import splu
        from bilevel_dsl.ir.runtime.threads import started

        factors = started(lambda: splu(sp.eye_array(3, format="csc"))).result()
        print("done")
    """
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (0, "done\n", "")


def test_clarabel_keeps_no_request_alive():
    def interrupted():
        return False

    solver, seen = Solver(capped(), "clarabel"), weakref.ref(interrupted)
    assert solver.solve(interrupted=interrupted).value == pytest.approx(-7)
    del interrupted
    gc.collect()
    assert seen() is None
