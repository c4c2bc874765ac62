"""The paper's two methods: Algorithm 1, and one direct solve of the reformulation."""

import numpy as np

from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.expression import Point, stack
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.methods import starts
from bilevel_dsl.methods.run import Run
from bilevel_dsl.methods.workspace import Workspace
from bilevel_dsl.reformulations import mdp, relaxed_mpec, wdp
from bilevel_dsl.reformulations.parts import Relaxable

# In `auto`, the face is tried from this t on; if the relaxed value agrees with it, smaller t would add nothing.
_EAGER_T, _AGREEMENT = 1e-3, 0.02
_FAILURES = 3


class _Relaxed:
    """The reformulation, compiled once with t as a parameter."""

    def __init__(self, workspace: Workspace, name: str) -> None:
        form, proofs = workspace.form, workspace.analysis.proofs
        self.relaxable: Relaxable = (
            relaxed_mpec(form)
            if name == "mpec"
            else wdp(form, proofs, lean=True)
            if name == "wdp"
            else mdp(form, proofs)
        )
        program = self.relaxable.program
        self.solver = Solver(program, workspace.nlp)
        self._gaps = Tape(
            stack(block.expression for block in program.constraints if block.name.endswith("duality gap"))
        )

    def step(self, run: Run, point: Point, t: float, warm: bool) -> tuple[Point | None, bool, str]:
        """The iterate if there is one, whether the solver converged, and its message."""
        start = self.relaxable.start(point, t)
        answer = self.solver.solve(start, tolerance=run.options.epsilon_r, warm=warm, **run.budget.searching())
        usable = answer.point is not None and answer.outcome != Outcome.UNBOUNDED and np.isfinite(answer.point).all()
        iterate = start | self.solver.program.unpack(answer.point) if usable and answer.point is not None else None
        solved = answer.outcome == Outcome.SOLVED
        return (
            iterate,
            solved,
            "" if solved else "diverged" if answer.outcome == Outcome.UNBOUNDED else "no convergence",
        )

    def gap(self, iterate: Point) -> float:
        return float(self._gaps({**iterate, self.relaxable.t: np.zeros(1)}).max())


def _prepared(run: Run) -> _Relaxed:
    name = run.options.reformulation
    return run.workspace.keep(("relaxed", name), lambda: _Relaxed(run.workspace, name))


def relaxation(run: Run, number: int, given: Point) -> None:
    """Algorithm 1 from one start. Each step takes its x from the relaxed solve before it."""
    options, point = run.options, starts.answered(run, starts.target(run, number, given))
    t, failures, last, warm = options.t0, 0, None, False
    while not run.budget.spent and failures < _FAILURES:
        relaxed = _prepared(run)
        iterate, solved, note = relaxed.step(run, point, t, warm)
        response = iterate and run.settle(iterate, ties=False)
        run.log("relaxation", iterate, start=number, t=t, note=note)
        failures, warm = 0 if solved else failures + 1, solved and t <= 1e-2
        if iterate and (solved or response):
            # Where the follower has several responses, the iterate's own is the one that the leader wants.
            point, last = (iterate if solved and t <= 1e-2 else response or iterate), iterate
        if iterate and solved and options.method == "auto" and t <= _EAGER_T * 1.001:
            exact = run.finish(iterate)
            if exact and run.incumbent and run.incumbent.value - run.objective(iterate) <= _AGREEMENT * run.unit:
                return
        if t <= options.delta_min * 1.001 or (iterate and solved and relaxed.gap(iterate) <= options.epsilon_p):
            break
        t = max(options.sigma * t, options.delta_min)
    _conclude(run, "relaxation", number, last)


def direct(run: Run, number: int, given: Point) -> None:
    """One solve at t = 0."""
    point = starts.answered(run, starts.target(run, number, given))
    if not run.budget.spent:
        iterate, _, note = _prepared(run).step(run, point, 0.0, warm=False)
        if iterate:
            run.settle(iterate, ties=False)
        run.log("direct", iterate, start=number, t=0.0, note=note)
        _conclude(run, "direct", number, iterate)


def _conclude(run: Run, method: str, number: int, iterate: Point | None) -> None:
    if iterate and not run.budget.over:
        if not run.finish(iterate):
            run.settle(iterate)
        run.log(method, start=number, note="exact finish")
