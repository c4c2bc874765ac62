"""Which methods run, in what order and for how long."""

import math
from functools import partial

from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.methods.parallel import Start, run_starts
from bilevel_dsl.methods.proof.method import GlobalMethod
from bilevel_dsl.methods.relaxation import direct, relaxation
from bilevel_dsl.methods.run import Run
from bilevel_dsl.methods.search.method import obstacle, pair_count, search
from bilevel_dsl.reformulations.parts import high_point

PROOF_SECONDS = 10.0
_EXTRA_STARTS = 6
# With no more complementarity pairs than this, a proof is likely enough to be sure of its turn.
_PROVABLE_PAIRS = 150


def carry_out(run: Run, given: Point) -> None:
    method = run.options.method
    if method in ("relaxation", "direct", "search"):
        count = _start_count(run)
        start: Start = {"relaxation": relaxation, "direct": direct, "search": search}[method]
        run_starts(run, start, range(count), given, _share(run, count) if method == "search" else math.inf)
    elif method == "global" or run.form.has_integers:
        with run.budget.at_most(_proof_time(run)):
            _seed(run, given)
            _prove(run)
    elif obstacle(run.workspace) is None:
        _search_then_prove(run, given)
    else:
        _relax_then_prove(run, given)


def _start_count(run: Run) -> int:
    return run.options.starts or max(run.options.workers, 4 * (run.options.executor is not None))


def _share(run: Run, count: int) -> float:
    """A search uses all the time that it is given, so its starts must share it."""
    width = count if run.options.executor is not None and run.options.workers == 1 else run.options.workers
    return run.budget.remaining / math.ceil(count / width)


def _proof_time(run: Run) -> float:
    return math.inf if run.budget.limited or run.options.method == "global" else PROOF_SECONDS


def _prove(run: Run, trial: float = math.inf) -> None:
    if not run.finished:
        GlobalMethod(run).advance(trial)


def _seed(run: Run, given: Point) -> None:
    """First points for the global method: the responses at the user's x, and at the leader's own favourite."""
    run.settle(given)
    program = high_point(run.form)
    if not run.finished:
        solver = Solver(program, "highs" if program.features <= {"integer"} else "scip")
        answer = solver.solve(run.form.origin(), nodes=100, **run.budget.searching(min(run.budget.remaining / 10, 5.0)))
        response = None if answer.point is None else run.settle(program.unpack(answer.point))
        if response and not run.form.has_integer_follower:
            run.finish(response)


def _search_then_prove(run: Run, given: Point) -> None:
    """Searches until that stalls. The proof then gets a trial, and hands the time back if it has no prospect."""
    count, budget, pairs = _start_count(run), run.budget, pair_count(run.form)
    if run.form.leader.tape.total_degrees()[0] > 1:
        with budget.at_most(0.4 * budget.remaining):
            search(run, 0, given, patience=2)
            if not run.finished:
                relaxation(run, 0, given)
        given = run.incumbent.point if run.incumbent else given
    with budget.at_most(budget.remaining * (0.5 if pairs <= _PROVABLE_PAIRS else 1.0)):
        start = partial(search, patience=3 + 2 * pairs, idle=max(0.3 * budget.remaining, 1.0))
        run_starts(run, start, range(count), given, _share(run, count))
    with budget.at_most(_proof_time(run)):
        _prove(run, trial=budget.remaining / 5 if budget.limited else math.inf)
    if budget.limited and run.incumbent and not run.finished:
        run_starts(run, search, range(count, 2 * count), run.incumbent.point, _share(run, count))


def _relax_then_prove(run: Run, given: Point) -> None:
    """Most small models are proved at once, so more starts are made only if a short proof fails."""
    count, budget = _start_count(run), run.budget
    with budget.at_most(0.8 * budget.remaining):
        run_starts(run, relaxation, range(count), given)
    if run.finished:
        return
    proof, began = GlobalMethod(run), budget.elapsed
    with budget.at_most(min(budget.remaining / 4, 1.5)):
        proof.advance()
    spent = budget.elapsed - began
    if run.options.starts is None:
        with budget.at_most(budget.remaining * (1.0 if proof.stuck else 0.25) if budget.limited else PROOF_SECONDS):
            run_starts(run, relaxation, range(count, count + _EXTRA_STARTS), given)
    with budget.at_most(_proof_time(run) - spent):
        proof.advance()
