"""Clarabel, for a convex quadratic objective over affine rows and cones. The model is updated in place."""

from collections.abc import Mapping
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from bilevel_dsl.ir import Outcome, Program, Request, Solution
from bilevel_dsl.ir.runtime import work

from . import _options
from ._conic import ConicAnswer, ConicBackend, ConicData
from ._guard import Guard

_OUTCOMES = {
    "Solved": Outcome.SOLVED,
    "AlmostSolved": Outcome.SOLVED,
    "PrimalInfeasible": Outcome.INFEASIBLE,
    "DualInfeasible": Outcome.UNBOUNDED,
    "MaxTime": Outcome.STOPPED,
    "CallbackTerminated": Outcome.STOPPED,
}
_REFUSED = {
    "(reduced_)?tol_.*": _options.TOLERANCE,
    "time_limit": _options.TIME,
    "presolve_enable|chordal_decomposition_enable|input_sparse_dropzeros": "it forbids updates in place. Leave it out",
}


class ClarabelBackend(ConicBackend):
    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._cones: list[Any] = []
        for block in program.cones:
            if block.kind == "pow":
                self._cones += [clarabel.PowerConeT(alpha) for alpha in block.alpha]
            elif block.kind == "psd":
                self._cones += [clarabel.PSDTriangleConeT(block.order)] * block.count
            elif block.kind == "soc":
                self._cones += [clarabel.SecondOrderConeT(block.dimension)] * block.count
            else:
                self._cones += [clarabel.ExponentialConeT()] * block.count
        self._solver: Any = None

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
        defaults = clarabel.DefaultSettings()
        names = [name for name in dir(defaults) if isinstance(getattr(defaults, name), int | float | str)]
        return _options.check("Clarabel", options, [name for name in names if name[0] != "_"], _REFUSED, _accept)

    def solve(self, request: Request) -> Solution:
        try:
            return super().solve(request)
        except BaseException as error:
            self._solver = None
            if type(error).__name__ != "PanicException":  # Rust's, which no module exports.
                raise
            return Solution(Outcome.FAILED, message=f"Clarabel panicked: {error}")

    def _conic_rows(self) -> Any:
        """A matrix is its upper triangle, column by column."""
        rows = np.arange(self._program.constraint_count, len(self._mirror))
        return rows[self._mirror[rows] <= rows]

    def _run(self, data: ConicData, has_same_layout: bool, request: Request) -> ConicAnswer:
        answer = None
        if has_same_layout and self._solver is not None:
            self._solver.update(
                P=data.hessian.data, q=data.cost, A=data.rows.data, b=data.right, settings=_settings(request)
            )
            answer = self._guarded(data, request)
        # The old equilibration may not suit the new data.
        if answer is None or (str(answer.status) != "Solved" and not request.expired()):
            cones = [clarabel.ZeroConeT(data.equalities), clarabel.NonnegativeConeT(data.inequalities), *self._cones]
            self._solver = clarabel.DefaultSolver(*data[:4], cones, _settings(request))
            answer = self._guarded(data, request)
        status, point, multipliers = str(answer.status), np.array(answer.x), np.array(answer.z)
        return ConicAnswer(
            _OUTCOMES.get(status, Outcome.FAILED), status, point, multipliers, answer.obj_val, answer.obj_val_dual
        )

    def _guarded(self, data: ConicData, request: Request) -> Any:
        guard = Guard(request)
        nonzeros = self._solver.get_info().linsolver.nnzL
        size = nonzeros + nonzeros**2 / sum(data.rows.shape) / 100  # A multiplication is far cheaper than an entry.
        work.charge(work.CLARABEL_SETUP, nonzeros)

        def poll(_: Any) -> bool:
            work.charge(work.CLARABEL_ITERATION, size)
            return guard.should_stop()

        self._solver.set_termination_callback(poll)
        answer = guard.run(self._solver.solve)
        self._solver.unset_termination_callback()  # The garbage collector cannot see a cycle that passes through it.
        return answer


def _settings(request: Request) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.presolve_enable = settings.chordal_decomposition_enable = False  # Either would forbid updates.
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = request.tolerance
    # "AlmostSolved" counts as solved, so its tolerances must be ones that a caller can rely on.
    fallback = max(request.tolerance, 1e-7)
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = fallback
    for name, value in request.solver_options.items():
        setattr(settings, name, value)
    return settings


def _accept(name: str, value: Any) -> Any:
    """Clarabel checks its settings when it is given a program."""
    settings, one = clarabel.DefaultSettings(), sp.csc_array(np.ones((1, 1)))
    value = _options.typed(value, type(getattr(settings, name)), least=0)
    setattr(settings, name, value)
    settings.verbose = False
    clarabel.DefaultSolver(one, np.ones(1), one, np.ones(1), [clarabel.NonnegativeConeT(1)], settings)
    return value
