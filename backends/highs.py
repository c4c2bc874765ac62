"""HiGHS, for linear programs (warm-started from the last basis) and mixed-integer ones."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, ClassVar

import highspy
import numpy as np

from bilevel_dsl.ir import Outcome, Program, Request, Solution
from bilevel_dsl.ir.intervals import row_ranges
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.runtime.threads import Threads, started
from bilevel_dsl.ir.tolerances import HUGE, INFINITE

from . import _highs_options
from ._guard import Guard
from ._highs_blocks import basis_by_blocks
from ._tolerances import RAY_TOLERANCE

_Status = highspy.HighsModelStatus
_OUTCOMES = {
    _Status.kOptimal: Outcome.SOLVED,
    _Status.kInfeasible: Outcome.INFEASIBLE,
    _Status.kUnbounded: Outcome.UNBOUNDED,
    _Status.kTimeLimit: Outcome.STOPPED,
    _Status.kInterrupt: Outcome.STOPPED,
    _Status.kSolutionLimit: Outcome.STOPPED,
}
# Smaller LPs finish too soon for polling for an interrupt to be worth its cost.
_POLLED_NONZEROS = 20_000
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4
# Up to this many variables, or integers, branching finds points sooner than heuristics can be set up.
_SMALL_MIP, _FEW_INTEGERS = 500, 30
_SUB_MIPS = "mip_heuristic_run_rins", "mip_heuristic_run_rens", "mip_heuristic_run_root_reduced_cost"
# Where the caller looks for points, the tree is for the bound. It then does without sub-MIPs and most strong branching.
_FOR_THE_BOUND = {**dict.fromkeys(_SUB_MIPS, False), "mip_pscost_minreliable": 1}
# Without a basis, an LP with more nonzeros than this is solved sooner by interior points and a crossover.
_INTERIOR_NONZEROS = 30_000
# The measured time between two polls at the root of a MIP stops growing at about this many entries.
_LARGEST_ROUND = 25_000
# HiGHS reports no pivots during a MIP. Beyond so many rows, those of a node are taken to grow with the rows.
_FEW_ROWS = 800
# A root without presolve earns a point if it ends the solve, up to so many. It loses this many if it does not.
_MOST_EASE, _FAILURE = 10, 2
# Up to this many coefficients are changed one by one.
_FEW_CHANGES = 50
# HiGHS fails in a thread where it has run with another value of `threads`. So each value has its own pool.
_BY_SIZE: defaultdict[int, Threads] = defaultdict(Threads)


class HighsBackend:
    features: ClassVar[frozenset[str]] = frozenset({"integer", "cost"})
    counts_work: ClassVar[bool] = True

    def __init__(self, program: Program) -> None:
        self._program = program
        self._integer = bool(program.integer.any())
        self._columns = np.arange(program.size, dtype=np.int32)
        self._rows = np.arange(len(program.row_bounds[0]), dtype=np.int32)
        self._highs = highspy.Highs()
        self._highs.silent()
        self._options: dict[str, Any] = {}
        self._users: Mapping[str, Any] = {}
        self._set("small_matrix_value", 1e-12)
        if self._integer and (program.size <= _SMALL_MIP or program.integer.sum() <= _FEW_INTEGERS):
            for name in (*_SUB_MIPS, "mip_heuristic_run_feasibility_jump", "mip_detect_symmetry", "mip_allow_restart"):
                self._set(name, False)
        self._is_new, self._ease = True, 0
        self._data: Any = None
        self._kept: Any = slice(None)  # The rows that HiGHS has, and the entries that are left with them.
        self._size = program.tape.entry_count
        self._bounds = program.bounds  # As HiGHS has them.
        self._last: Request | None = None

    check_options = staticmethod(_highs_options.check)

    def _set(self, option: str, value: Any) -> None:
        """The user's value goes before ours. Beside a small warm LP, setting an option again is no small cost."""
        value = self._users.get(option, value)
        if self._options.get(option) != value:
            self._options[option] = value
            self._highs.setOptionValue(option, value)

    def _load(self, request: Request) -> bool:
        """Passes on what differs from the last request. False if HiGHS refuses any of it."""
        last, highs, codes = self._last, self._highs, []
        self._last = None
        if last is None or not (
            last.parameters is request.parameters or np.array_equal(last.parameters, request.parameters)
        ):
            old, self._data = None if last is None else self._data, self._program.matrices(request.parameters)
            if not (np.isfinite(self._data.offset).all() and _is_below(self._data.matrix.data, HUGE)):
                return False
            codes += [] if self._integer else self._change_matrix(old)
            last = None
        data, size = self._data, self._program.size
        if self._integer and (
            last is None or last.bounds is not request.bounds or last.row_bounds is not request.row_bounds
        ):
            self._kept = self._live_rows(request)
            codes.append(self._pass_matrix(data.matrix[self._kept]))
            last = None
        if last is None or last.cost is not request.cost:
            cost = data.cost if request.cost is None else request.cost
            if not _is_below(cost, INFINITE):
                return False
            codes.append(highs.changeColsCost(size, self._columns, cost))
        if last is None or last.bounds is not request.bounds:
            (low, high), (old_low, old_high) = request.bounds, self._bounds
            moved = self._columns if last is None else self._columns[(low != old_low) | (high != old_high)]
            codes.append(highs.changeColsBounds(len(moved), moved, low[moved], high[moved]))
            self._bounds = low.copy(), high.copy()
        if last is None or last.row_bounds is not request.row_bounds:
            low, high = ((side - data.offset)[self._kept] for side in request.row_bounds)
            codes.append(highs.changeRowsBounds(len(low), self._rows[: len(low)], low, high))
        if highspy.HighsStatus.kError in codes:
            return False
        if last is None or last.tolerance != request.tolerance:
            for name in ("primal", "dual", "mip"):
                self._set(f"{name}_feasibility_tolerance", max(request.tolerance, 1e-10))
        # A new cost leaves the basis feasible and new bounds leave it optimal, so each suits one simplex method.
        primal = last is not None and last.cost is not request.cost
        self._set("simplex_strategy", _PRIMAL_SIMPLEX if primal and not self._integer else _DUAL_SIMPLEX)
        self._last = request
        return True

    def _change_matrix(self, old: Any) -> list[Any]:
        """The basis is kept. Returns HiGHS's codes."""
        matrix = self._data.matrix
        changed = None if old is None else np.flatnonzero(old.matrix.data != matrix.data)
        if changed is None or len(changed) > _FEW_CHANGES:
            basis, codes = self._highs.getBasis(), [self._pass_matrix(matrix)]
            if old is not None and basis.valid:
                basis.alien = True  # HiGHS then mends it if it has become singular.
                self._highs.setBasis(basis)
            return codes
        columns = np.searchsorted(matrix.indptr, changed, side="right") - 1
        return list(map(self._highs.changeCoeff, matrix.indices[changed], columns, matrix.data[changed]))

    def _live_rows(self, request: Request) -> Any:
        """Those that can fail within the bounds. A MIP has no basis to keep, and HiGHS is slow to drop the others."""
        matrix, (low, high) = self._data.matrix.tocsr(), (side - self._data.offset for side in request.row_bounds)
        with np.errstate(invalid="ignore"):
            least, most = row_ranges(matrix, request.bounds)
        is_live = ~((least >= low) & (most <= high))
        self._size = max(self._program.tape.entry_count - int(np.diff(matrix.indptr)[~is_live].sum()), 0)
        work.charge(work.EVALUATION, matrix.nnz, count=4)
        return np.flatnonzero(is_live)

    def _pass_matrix(self, matrix: Any) -> Any:
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_ = lp.col_lower_ = lp.col_upper_ = np.zeros(matrix.shape[1])
        lp.row_lower_ = lp.row_upper_ = np.zeros(matrix.shape[0])
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
        if self._integer:
            lp.integrality_ = [highspy.HighsVarType(int(flag)) for flag in self._program.integer]
        return self._highs.passModel(lp)

    def solve(self, request: Request) -> Solution:
        if request.solver_options and not self._users:
            self._users = _highs_options.applicable(request.solver_options, self._integer)
            for name, value in self._users.items():
                self._set(name, value)
        if not self._load(request):
            return Solution(Outcome.FAILED, message="the data are not finite, or too large")
        highs, constant = self._highs, self._data.constant
        is_cold = not self._integer and self._data.matrix.nnz > _INTERIOR_NONZEROS and not highs.getBasis().valid
        is_cold = is_cold and not self._start_by_blocks(request)
        self._set("time_limit", request.seconds + (0.0 if self._integer else highs.getRunTime()))
        if self._integer:
            self._set("mip_abs_gap", request.gap)
            self._set("mip_rel_gap", request.relative_gap)
            # From version 1.16, HiGHS ignores this in a MIP, and only `latest_start` prunes.
            self._set("objective_bound", request.cutoff - constant)
            for name, value in () if request.own_heuristics else _FOR_THE_BOUND.items():
                self._set(name, value)
        if not self._integer:
            self._set("solver", "ipx" if is_cold else "simplex")
            # Without presolve, HiGHS keeps the basis, the ray and exact statuses.
            self._set("presolve", "on" if is_cold else "off")
        status = self._run_mip(request) if self._integer else self._run(request)
        # A basis from other data can be too ill-conditioned to start from, and either method may fail alone.
        for strategy in () if self._integer else (_DUAL_SIMPLEX, _PRIMAL_SIMPLEX):
            if status in _OUTCOMES:
                break
            highs.clearSolver()
            self._set("solver", "simplex")
            self._set("presolve", "off")
            self._set("simplex_strategy", strategy)
            status = self._run(request)
        outcome = _OUTCOMES.get(status, Outcome.FAILED)
        if outcome == Outcome.UNBOUNDED and not self._integer:
            _, found, ray = highs.getPrimalRay()
            return Solution(outcome, np.array(highs.getSolution().col_value), ray=np.array(ray) if found else None)
        answer = highs.getSolution()
        if self._integer and outcome in (Outcome.SOLVED, Outcome.STOPPED):
            info = highs.getInfo()
            point = np.array(answer.col_value) if info.primal_solution_status == 2 else None
            return Solution(
                outcome, point, info.objective_function_value + constant, bound=info.mip_dual_bound + constant
            )
        if outcome != Outcome.SOLVED:
            return Solution(outcome, message=highs.modelStatusToString(status))
        value = highs.getObjectiveValue() + constant
        duals = -np.array(answer.row_dual), -np.array(answer.col_dual)
        return Solution(outcome, np.array(answer.col_value), value, *duals, bound=value)

    def _run_mip(self, request: Request) -> Any:
        """Presolve can take most of the time of an easy MIP. So while that mostly works, the root is tried without."""
        if self._ease > 0 and "presolve" not in self._users:
            self._set("presolve", "off")
            self._set("mip_max_nodes", 1)
            if (status := self._run(request)) in (_Status.kOptimal, _Status.kTimeLimit, _Status.kInterrupt):
                self._ease = min(self._ease + 1, _MOST_EASE)
                return status
            self._ease -= _FAILURE
            self._set("time_limit", request.seconds)
        self._set("presolve", "choose")
        most = request.solver_options.get("mip_max_nodes", highspy.kHighsIInf)
        self._set("mip_max_nodes", most if request.nodes is None else min(request.nodes, most))
        status = self._run(request)
        if self._is_new and self._program.size <= _SMALL_MIP and self._highs.getInfo().mip_node_count <= 1:
            self._ease = _FAILURE + 1
        self._is_new = False
        return status

    def _start_by_blocks(self, request: Request) -> bool:
        data, guard = self._data, Guard(request)
        cost = data.cost if request.cost is None else request.cost
        limits = request.bounds, [side - data.offset for side in request.row_bounds]
        basis = guard.run(lambda: basis_by_blocks(data.matrix, cost, *limits, request, guard.should_stop))
        return basis is not None and self._highs.setBasis(basis) != highspy.HighsStatus.kError

    def _run(self, request: Request) -> Any:
        """HiGHS can take a very long step for an endless one, so a ray that meets a limit is a failure."""
        status = self._run_polled(request)
        if status == _Status.kUnbounded and not self._integer:
            _, found, ray = self._highs.getPrimalRay()
            moves = np.concatenate([ray, self._data.matrix @ ray])
            low, high = (np.concatenate(sides) for sides in zip(request.bounds, request.row_bounds, strict=True))
            is_limited = np.isfinite(np.where(moves > 0, high, low))
            if found and (np.abs(moves[is_limited]) > RAY_TOLERANCE * np.abs(ray).max()).any():
                return _Status.kUnknown
        return status

    def _run_polled(self, request: Request) -> Any:
        highs, size = self._highs, self._size
        if not self._integer and self._data.matrix.nnz < _POLLED_NONZEROS:
            status = self._status(highs.run())
            work.charge(work.HIGHS_LP, size)
            work.charge(work.HIGHS_PIVOT, size, max(highs.getInfo().simplex_iteration_count, 0))
            return status
        guard = Guard(request)
        pivots, barriers = (work.Counter(step, size) for step in (work.HIGHS_PIVOT, work.HIGHS_BARRIER_ITERATION))
        nodes = work.Counter(work.HIGHS_NODE, size * max(self._data.matrix.shape[0] / _FEW_ROWS, 1.0))

        def poll(event: Any) -> None:
            if self._integer:
                if event.data_out.mip_node_count:
                    work.charge(work.HIGHS_DIVE, size)
                else:
                    work.charge(work.HIGHS_ROUND, min(size, _LARGEST_ROUND))
                nodes.reach(event.data_out.mip_node_count)
            else:
                pivots.reach(event.data_out.simplex_iteration_count)
                barriers.reach(event.data_out.ipm_iteration_count)
            if request.progress and self._integer:
                bounds = event.data_out.mip_primal_bound, event.data_out.mip_dual_bound
                guard.call(request.progress, *(bound + self._data.constant for bound in bounds))
            event.interrupt(guard.should_stop())

        def improved(event: Any) -> None:
            if request.found:
                guard.call(request.found, np.array(event.data_out.mip_solution))

        def offer(event: Any) -> None:
            if request.latest_start and (start := guard.call(request.latest_start)) is not None:
                event.data_in.setSolution(start)

        polls = [highs.cbMipInterrupt] if self._integer else [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]
        for callback in polls:
            callback.subscribe(poll)
        highs.cbMipImprovingSolution.subscribe(improved)
        highs.cbMipUserSolution.subscribe(offer)
        try:
            # Each thread has its own scheduler. That of a forked child's main thread waits for workers that are gone.
            if count := self._users.get("threads"):
                return self._status(guard.wait(lambda: started(highs.run, _BY_SIZE[count])))
            return self._status(guard.run(highs.run))
        finally:
            work.charge(work.HIGHS_MIP if self._integer else work.HIGHS_LP, size)
            if not self._integer:
                pivots.reach(highs.getInfo().simplex_iteration_count)
            for callback in (*polls, highs.cbMipImprovingSolution, highs.cbMipUserSolution):
                callback.clear()

    def _status(self, code: Any) -> Any:
        """After an error, the model's status may be that of an earlier run."""
        return _Status.kSolveError if code == highspy.HighsStatus.kError else self._highs.getModelStatus()


def _is_below(numbers: Any, limit: float) -> bool:
    return bool(np.abs(numbers).max(initial=0.0) < limit)
