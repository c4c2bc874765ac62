"""Gurobi, for branch and bound over integers, SOS1 sets, and terms of degree two. It needs a licence."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import gurobipy as gp
import numpy as np
import scipy.sparse as sp
from gurobipy import GRB

from bilevel_dsl.errors import BackendError
from bilevel_dsl.ir import Outcome, Program, Request, Solution
from bilevel_dsl.ir.runtime import licences, threads, work
from bilevel_dsl.ir.tolerances import INFINITE

from . import _options
from ._guard import Guard
from ._tolerances import DIVERGED

_OUTCOMES = {
    GRB.OPTIMAL: Outcome.SOLVED,
    GRB.INFEASIBLE: Outcome.INFEASIBLE,
    GRB.CUTOFF: Outcome.INFEASIBLE,
    GRB.UNBOUNDED: Outcome.UNBOUNDED,
    GRB.TIME_LIMIT: Outcome.STOPPED,
    GRB.NODE_LIMIT: Outcome.STOPPED,
    GRB.INTERRUPTED: Outcome.STOPPED,
}
# The range that Gurobi allows for each of its tolerances.
_TIGHTEST, _LOOSEST = 1e-9, 1e-2
# Gurobi turns a pair into a big-M up to this size, at which its integrality tolerance still leaks little.
_LARGEST_M = 1e3
# Only the user sets these limits. The bound holds, but the solve has failed, since another try would end the same way.
_USERS_LIMITS = GRB.SOLUTION_LIMIT, GRB.WORK_LIMIT, GRB.MEM_LIMIT
_REFUSED = {
    ".*Tol|ObjScale|PreSOS.BigM|Crossover|Func.*": _options.TOLERANCE,
    "MIPGap.*|Best.*Stop|Pool.*": _options.GAP,
    "Cutoff": _options.CUTOFF,
    "TimeLimit": _options.TIME,
    "NonConvex|.*Target": "a proof needs the global optimum. Use method='relaxation' for a local one",
    "MemLimit": "it cannot change once Gurobi has started. Use 'SoftMemLimit'",
    "(CS|Cloud|WLS|Worker).*|.*(Server.*|Jobs|ID)|TSPort|UserName|ThreadLimit|Record": (
        "it belongs to Gurobi's environment. Put it in your licence file, or in gurobi.env"
    ),
}


def _environment() -> Any:
    """It holds a licence until it is closed, and serves one solve at a time."""
    try:
        return gp.Env(params={"OutputFlag": 0})
    except gp.GurobiError as error:
        advice = "Check the file that GRB_LICENSE_FILE names, or leave mip_solver out to use the bundled solvers."
        raise BackendError(f"Gurobi refuses its licence ({error}). {advice}") from error


def _accept(name: str, value: Any) -> Any:
    with gp.Env(empty=True) as environment:  # It takes no licence.
        environment.setParam("LogToConsole", 0)
        value = _options.typed(int(value) if isinstance(value, bool) else value, type(environment.getParam(name)))
        environment.setParam(name, value)
    return value


class GurobiBackend:
    features: ClassVar[frozenset[str]] = frozenset({"quadratic", "products", "pairs", "integer", "global", "cutoff"})
    counts_work: ClassVar[bool] = True
    coefficient_range: ClassVar[tuple[float, float]] = 1e-13, 1e9
    """It drops a smaller coefficient. A larger one times its tightest tolerance exceeds one."""

    def __init__(self, program: Program) -> None:
        self._program = program

    @staticmethod
    def check() -> None:
        _environment().close()

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
        """Gurobi ignores case and underscores in a name, so each is first spelt as in its manual."""
        names = {name.lower(): name for name in dir(GRB.Param) if name[0] != "_"}
        spelt = {names.get(name.lower().replace("_", ""), name): value for name, value in options.items()}
        return _options.check("Gurobi", spelt, names.values(), _REFUSED, _accept)

    def solve(self, request: Request) -> Solution:
        guard = Guard(request)
        return guard.run(partial(self._solve, request, guard))

    def _solve(self, request: Request, guard: Guard) -> Solution:
        with licences.borrowed(_environment) as environment, gp.Model(env=environment) as model:
            try:
                variables = self._build(model, request)
                _configure(model, request)
                watch = partial(_watch, request, guard, variables, work.Counter(work.GUROBI_UNIT))
                model.optimize(watch)
                if model.Status == GRB.INF_OR_UNBD:
                    model.Params.DualReductions = 0
                    model.optimize(watch)
                return _read(model, variables, request)
            except gp.GurobiError as error:
                if error.errno != GRB.Error.SIZE_LIMIT_EXCEEDED:
                    return Solution(Outcome.FAILED, message=str(error))
                size = f"{model.NumVars:,} variables and {model.NumConstrs + model.NumQConstrs:,} rows"
                advice = "Use a full licence, or leave mip_solver out to use the bundled solvers."
                cause = f"This Gurobi licence is too small for {self._program.name}, with {size}."
                raise BackendError(f"{cause} {advice}") from error

    def _build(self, model: Any, request: Request) -> Any:
        """Returns the program's own variables."""
        program = self._program
        if program.parameters:
            program = program.substitute(program.unpack_parameters(request.parameters))
        terms, count, (low, high) = program.quadratic_terms, program.constraint_count, request.row_bounds
        if terms is None:
            raise gp.GurobiError(GRB.Error.INVALID_ARGUMENT, "the program has too many products")
        w = model.addMVar(program.size, *request.bounds, vtype=np.where(program.integer, GRB.INTEGER, GRB.CONTINUOUS))
        sides = model.addMVar(2 * program.pair_count, low[count:], high[count:])
        for pair in sides.reshape(2, -1).T.tolist() if program.pair_count else ():
            model.addSOS(GRB.SOS_TYPE1, pair)
        whole = [*w.tolist(), *sides.tolist()]
        on_sides = sp.vstack([sp.csr_array((1 + count, sides.size)), -sp.eye_array(sides.size)])
        linear, is_curved = sp.hstack([terms.linear, on_sides], format="csr"), np.diff(terms.products.indptr) > 0

        def products(row: Any) -> Any:
            weights = terms.products[[row]]
            return sp.csr_array(
                (weights.data, (terms.left[weights.indices], terms.right[weights.indices])), (len(whole),) * 2
            )

        low, high = (np.pad(side[:count], (1, sides.size)) - terms.constant for side in (low, high))
        is_row = np.arange(len(low)) > 0
        senses = [("=", low == high, low), (">", (low < high) & (low > -np.inf), low)]
        for sense, chosen, limits in (*senses, ("<", (low < high) & (high < np.inf), high)):
            if (plain := chosen & is_row & ~is_curved).any():
                model.addMConstr(linear[plain], whole, sense, limits[plain])
            for row in np.flatnonzero(chosen & is_row & is_curved):
                model.addMQConstr(products(row), linear[[row]].toarray()[0], sense, limits[row], whole, whole, whole)
        hessian = products(0) if is_curved[0] else None
        model.setMObjective(hessian, linear[:1].toarray()[0], terms.constant[0], whole, whole, whole, GRB.MINIMIZE)
        if request.warm:
            w.Start = request.start
        return w


def _configure(model: Any, request: Request) -> None:
    tolerance = min(max(request.tolerance, _TIGHTEST), _LOOSEST)
    settings = {
        "TimeLimit": request.seconds,
        "MIPGapAbs": request.gap,
        "MIPGap": request.relative_gap,
        "NodeLimit": np.inf if request.nodes is None else request.nodes,
        "Cutoff": request.cutoff,
        "FeasibilityTol": tolerance,
        "OptimalityTol": tolerance,
        "IntFeasTol": tolerance,
        "PreSOS1BigM": _LARGEST_M,
        "NonConvex": 2,
    }
    for name, value in settings.items():
        if np.isfinite(value):
            model.setParam(name, value)
    if threads.has_one_core.get():
        model.setParam("Threads", 1)
    for name, value in request.solver_options.items():
        model.setParam(name, min(value, settings[name]) if name == "NodeLimit" else value)


def _watch(request: Request, guard: Guard, variables: Any, units: work.Counter, model: Any, where: int) -> None:
    """The cutoff cannot change during a solve, so the search ends when its bound reaches the latest."""

    def report() -> None:
        kinds = GRB.Callback
        if where == kinds.MIPSOL and request.found:
            request.found(np.array(model.cbGetSolution(variables)))
        elif where == kinds.MIPNODE and request.latest_start and (start := request.latest_start()) is not None:
            model.cbSetSolution(variables, start)
        elif where == kinds.MIP:
            bound = _real(model.cbGet(kinds.MIP_OBJBND))
            if request.progress:
                request.progress(_real(model.cbGet(kinds.MIP_OBJBST)), bound)
            if request.latest_cutoff and bound >= request.latest_cutoff():
                model.terminate()

    if where != GRB.Callback.POLLING:  # That one cannot ask for the work.
        units.reach(model.cbGet(GRB.Callback.WORK))
    guard.call(report)
    if guard.should_stop():
        model.terminate()


def _read(model: Any, variables: Any, request: Request) -> Solution:
    outcome = _OUTCOMES.get(model.Status, Outcome.FAILED)
    if outcome == Outcome.INFEASIBLE:
        return Solution(outcome, bound=request.cutoff)
    message = f"Gurobi's status {model.Status}"
    if model.Status in _USERS_LIMITS or (model.Status == GRB.NODE_LIMIT and model.Params.NodeLimit != request.nodes):
        outcome, message = Outcome.FAILED, f"{message}, a limit from solver_options"
    elif outcome not in (Outcome.SOLVED, Outcome.STOPPED):
        return Solution(outcome, message=message)
    # A nonconvex program is solved to a gap even without integers. A solve that stopped at once has no bound.
    bound = _real(getattr(model, "ObjBound", -np.inf))
    if not model.SolCount:
        return Solution(outcome, bound=bound, message=message)
    if np.abs(variables.X).max() > DIVERGED:
        return Solution(Outcome.FAILED, message="the iterates diverge")
    return Solution(outcome, np.array(variables.X), model.ObjVal, bound=bound, message=message)


def _real(value: float) -> float:
    return value if abs(value) < INFINITE else float(np.copysign(np.inf, value))
