"""SCIP, for global solves: branching on nonconvex terms, integers, and complementarity constraints as SOS1 sets."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pyscipopt as scip

from bilevel_dsl.ir import Outcome, Program, Request, Solution
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.runtime.threads import Threads, started
from bilevel_dsl.ir.tolerances import INFINITE

from . import _scip_lazy, _scip_options
from ._guard import Guard
from ._scip_errors import errors_hidden
from ._scip_formulas import PLAIN
from ._scip_model import Builder
from ._tolerances import DIVERGED

_OUTCOMES = {
    "optimal": Outcome.SOLVED,
    "gaplimit": Outcome.SOLVED,
    "duallimit": Outcome.SOLVED,
    "infeasible": Outcome.INFEASIBLE,
    "unbounded": Outcome.UNBOUNDED,
    "timelimit": Outcome.STOPPED,
    "totalnodelimit": Outcome.STOPPED,
    "userinterrupt": Outcome.STOPPED,
}
# Only the user sets these limits. The bound holds, but the solve has failed, since another try would end the same way.
_USERS_LIMITS = "nodelimit", "stallnodelimit", "sollimit", "bestsollimit", "restartlimit", "memlimit"
# In trouble, SCIP tightens its LP tolerances a thousandfold. Below 1e-10, SoPlex says no on stderr.
_TIGHTEST = 1.01e-7
# SCIP leaves a smaller coefficient out of a file, and takes no smaller setting.
_SMALLEST_WRITTEN = 1e-20
# The work of analysing complementarity constraints is counted up to so many, since it is charged in advance.
_MOST_ANALYSED = 1000
# SCIP's NLP heuristics use CppAD, which numbers each thread that it ever sees and crashes on the 64th. So they run in
# these threads alone, and the rest of that number is left to the user's own SCIP.
_NLP_THREADS = Threads(most=32)


class _Watch(scip.Eventhdlr):
    """Returns to Python after each LP and node, which is when a signal can be seen and progress reported."""

    def __init__(self, request: Request, variables: list[Any], guard: Guard, program: Program) -> None:
        self._size, self._is_linear = program.tape.entry_count, program.features <= {"integer", "pairs"}
        self._pair_count = program.pair_count
        self._pivots, self._ticks = work.Counter(work.SCIP_PIVOT, self._size), work.Counter(work.SCIP_TICK)
        self.request, self.variables, self.cutoff, self._guard = request, variables, request.cutoff, guard

    def eventinit(self) -> None:
        kinds = scip.SCIP_EVENTTYPE
        self.model.catchEvent(kinds.NODESOLVED | kinds.LPEVENT | kinds.BESTSOLFOUND | kinds.PRESOLVEROUND, self)

    def eventexec(self, event: Any) -> None:
        self.guarded(lambda: self._report(event.getType()))

    def guarded(self, callback: Callable[[], Any]) -> Any:
        answer = self._guard.call(callback)
        if self._guard.has_failed:
            self.model.interruptSolve()
        return answer

    def _report(self, kind: int) -> None:
        model, request = self.model, self.request
        self._count_work()
        if kind == scip.SCIP_EVENTTYPE.BESTSOLFOUND:
            if request.found:
                request.found(_values(model, model.getBestSol(), self.variables))
        elif self._guard.should_stop():
            model.interruptSolve()
        elif model.getStage() == scip.SCIP_STAGE.SOLVING:
            if request.progress:
                request.progress(_real(model.getPrimalbound()), _real(model.getDualbound()))
            # Only where a heuristic could find a point. Just after branching, it crashes SCIP's estimate of the tree.
            if request.latest_cutoff and kind & scip.SCIP_EVENTTYPE.LPEVENT and not model.getNChildren():
                self._lower_cutoff(request.latest_cutoff())

    def _count_work(self) -> None:
        model = self.model
        is_solving = model.getStage() == scip.SCIP_STAGE.SOLVING
        if self._is_linear and not (is_solving and model.getNNodes() <= 1):
            work.charge(work.SCIP_LINEAR_EVENT, self._pair_count)
        else:
            work.charge(work.SCIP_ROUND, self._size)
        if is_solving:
            self._pivots.reach(model.getNLPIterations() + model.getNStrongbranchLPIterations())
            self._ticks.reach(1e6 * model.getDeterministicTime())

    def _lower_cutoff(self, cutoff: float) -> None:
        if cutoff < min(self.cutoff, self.model.getPrimalbound()):
            self.cutoff = cutoff
            self.model.setObjlimit(cutoff)


class ScipBackend:
    features: ClassVar[frozenset[str]] = frozenset(
        {"quadratic", "nonlinear", "cones", "pairs", "integer", "global", "lazy", "cutoff"}
    )

    operations: ClassVar[frozenset[str]] = frozenset(PLAIN)
    counts_work: ClassVar[bool] = True

    def __init__(self, program: Program) -> None:
        self._program = program

    check_options = staticmethod(_scip_options.check)

    def write(self, path: Path, columns: list[str], rows: list[str], maximises: bool) -> str | None:
        """In the format of the path's ending. Returns what went wrong, if anything."""
        model = scip.Model("bilevel")
        model.hideOutput()
        model.setParam("numerics/epsilon", _SMALLEST_WRITTEN)
        with errors_hidden():
            try:
                Builder(model, self._program, Request.of(self._program), bool, columns, rows).build()
                if maximises:
                    model.setObjective(-(model.getObjective() + model.getObjoffset()), "maximize")
                model.writeProblem(str(path), verbose=False)
            except Exception as error:  # PySCIPOpt raises the base class.
                return str(error)
        return None

    def solve(self, request: Request) -> Solution:
        unsupported = {layer.operation for layer in self._program.tape.layers} - self.operations
        if unsupported:
            return Solution(Outcome.FAILED, message=f"SCIP has no {', '.join(sorted(unsupported))}")
        guard = Guard(request)
        with_nlp, without_nlp = (partial(self._solve, request, guard, uses_nlp) for uses_nlp in (True, False))
        if self._program.features <= {"integer", "pairs"}:
            return guard.run(without_nlp)
        return guard.wait(lambda: _NLP_THREADS.submit(with_nlp) or started(without_nlp))

    def _solve(self, request: Request, guard: Guard, uses_nlp: bool) -> Solution:
        model = scip.Model()
        model.hideOutput(not request.solver_options.get("display/verblevel"))
        with errors_hidden():
            try:
                builder = Builder(model, self._program, request, guard.should_stop)
                builder.build()
                work.charge(work.SCIP_SETUP, self._program.tape.entry_count)
                work.charge(work.SCIP_SOS1, min(self._program.pair_count, _MOST_ANALYSED))
                watch = _Watch(request, builder.variables, guard, self._program)
                _configure(model, request)
                model.setParam("nlp/disable", not uses_nlp)
                model.includeEventhdlr(watch, "watch", "")
                if request.lazy:
                    _scip_lazy.include(model, request, builder.variables, watch.guarded)
            except TimeoutError:
                return Solution(Outcome.STOPPED, message="no time left")
            except Exception as error:  # PySCIPOpt raises the base class.
                return Solution(Outcome.FAILED, message=str(error))
            try:
                model.optimizeNogil()
                status = model.getStatus()
            except Exception as error:
                status = str(error)
            answer = _read(model, builder.variables, status, watch.cutoff)
            model.freeProb()
        return answer


def _configure(model: Any, request: Request) -> None:
    model.setParams(
        {
            "limits/time": min(request.seconds, INFINITE),
            "limits/absgap": request.gap,
            "limits/gap": request.relative_gap,
            "limits/totalnodes": -1 if request.nodes is None else request.nodes,
            "numerics/feastol": max(request.tolerance, _TIGHTEST),
            "numerics/dualfeastol": _TIGHTEST,
            "propagating/obbt/dualfeastol": _TIGHTEST,
            "constraints/nonlinear/tightenlpfeastol": False,
            # Presolve crashes on a product of binaries of which an equation has fixed or replaced one.
            "constraints/nonlinear/reformbinprods": False,
            # These cuts take a row x <= c z for the bound x <= c, and so can cut off the optimum.
            "constraints/SOS1/boundcutsfreq": -1,
            "misc/catchctrlc": False,
            "misc/usesymmetry": 0,
            "heuristics/multistart/freq": -1,
            **request.solver_options,
        }
    )
    with suppress(KeyError):  # A SCIP without Ipopt lacks this.
        model.setParam("nlpi/ipopt/optfile", str(Path(__file__).with_name("scip_ipopt.opt")))
    if np.isfinite(request.cutoff):
        model.setObjlimit(request.cutoff)


def _read(model: Any, variables: list[Any], status: str, cutoff: float) -> Solution:
    outcome = _OUTCOMES.get(status, Outcome.FAILED)
    found = model.getSols()[:5]
    points = [_values(model, solution, variables) for solution in found]
    if outcome == Outcome.INFEASIBLE:
        return Solution(outcome, bound=cutoff, message=status)
    if points and np.abs(points[0]).max() > DIVERGED and outcome != Outcome.UNBOUNDED:
        return Solution(Outcome.FAILED, message="the iterates diverge")
    has_bound = outcome in (Outcome.SOLVED, Outcome.STOPPED) or status in _USERS_LIMITS
    bound = _real(model.getDualbound()) if has_bound else -np.inf
    status += " from solver_options" * (status in _USERS_LIMITS)
    if not points:
        return Solution(outcome, bound=bound, message=status)
    return Solution(
        outcome, points[0], model.getSolObjVal(found[0]), bound=bound, others=tuple(points[1:]), message=status
    )


def _values(model: Any, solution: Any, variables: list[Any]) -> Any:
    return np.array([model.getSolVal(solution, variable) for variable in variables])


def _real(value: float) -> float:
    return value if abs(value) < INFINITE / 10 else float(np.copysign(np.inf, value))
