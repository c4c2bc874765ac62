"""Clarabel, for a convex quadratic objective over affine rows and cones. The model is updated in place."""

from typing import Any, ClassVar

import clarabel
import numpy as np
import scipy.sparse as sp

from bilevel_dsl.ir import Outcome, Program, Request, Solution
from bilevel_dsl.ir.limits import FAR

from ._guard import Guard

_OUTCOMES = {
    "Solved": Outcome.SOLVED,
    "AlmostSolved": Outcome.SOLVED,
    "PrimalInfeasible": Outcome.INFEASIBLE,
    "DualInfeasible": Outcome.UNBOUNDED,
    "MaxTime": Outcome.STOPPED,
    "CallbackTerminated": Outcome.STOPPED,
}
# As a share of a ray's length. Clarabel measures against the cost instead, so huge data can pass a false one.
_RAY_TOLERANCE = 1e-7
# The most that the dual residual may be worth at the point, as a share of the objective's terms.
_DUAL_ERROR = 1e-6


class ClarabelBackend:
    features: ClassVar[frozenset[str]] = frozenset({"quadratic", "cones", "semidefinite", "cost"})

    def __init__(self, program: Program) -> None:
        self._program = program
        self._cones: list[Any] = []
        # Clarabel takes a matrix as its upper triangle, with the entries off the diagonal times the root of two.
        self._mirror, start = np.arange(len(program.row_bounds[0])), program.constraint_count
        for block in program.cones:
            if block.kind == "pow":
                self._cones += [clarabel.PowerConeT(alpha) for alpha in block.alpha]
            elif block.kind == "psd":
                self._cones += [clarabel.PSDTriangleConeT(block.order)] * block.count
                self._mirror[start : start + block.expression.size] = start + block.transposed
            elif block.kind == "soc":
                self._cones += [clarabel.SecondOrderConeT(block.dimension)] * block.count
            else:
                self._cones += [clarabel.ExponentialConeT()] * block.count
            start += block.expression.size
        self._solver: Any = None
        self._layout: list[Any] = []
        self._sources: list[Any] = []
        self._matrices: tuple[Any, Any] = None, None

    def solve(self, request: Request) -> Solution:
        try:
            return self._solve_near(request)
        except BaseException as error:
            self._solver = None
            if type(error).__name__ != "PanicException":  # Rust's, which no module exports.
                raise
            return Solution(Outcome.FAILED, message=f"Clarabel panicked: {error}")

    def _solve_near(self, request: Request) -> Solution:
        program = self._program
        data = program.matrices(request.parameters)
        cost = data.cost if request.cost is None else request.cost
        if not all(np.isfinite(part).all() for part in (cost, data.offset, data.matrix.data, data.hessian.data)):
            return Solution(Outcome.FAILED, message="the data are not finite")
        # Clarabel's form is A w + s = b with s in cones. Bounds are rows too, after the program's own.
        low, high = (np.concatenate(sides) for sides in zip(request.row_bounds, request.bounds, strict=True))
        # A far limit wrecks an interior-point method. One that the answer meets anyway was not needed.
        offset = np.concatenate([data.offset, np.zeros(program.size)])
        near = np.where(offset - low > FAR, -np.inf, low), np.where(high - offset > FAR, np.inf, high)
        near = np.where(low == high, low, near[0]), np.where(low == high, high, near[1])
        answer = self._solve(data, cost, near, request)
        if np.array_equal(near, (low, high)) or answer.outcome in (Outcome.INFEASIBLE, Outcome.STOPPED):
            return answer
        if answer.point is not None:
            rows = np.concatenate([data.matrix @ answer.point + data.offset, answer.point])
            if ((near[0] == low) | (rows >= low)).all() and ((near[1] == high) | (rows <= high)).all():
                return answer
        return self._solve(data, cost, (low, high), request)

    def _solve(self, data: Any, cost: Any, box: tuple[Any, Any], request: Request) -> Solution:
        program, (low, high) = self._program, box
        count = len(data.offset)
        equal = np.flatnonzero(low == high)
        above, below = (np.flatnonzero((low < high) & np.isfinite(side)) for side in (high, low))
        conic = np.arange(program.constraint_count, count)
        conic = conic[self._mirror[conic] <= conic]
        chosen = np.concatenate([equal, above, below, conic])
        signs = np.where(np.arange(len(chosen)) < len(equal) + len(above), 1.0, -1.0)
        signs[len(chosen) - len(conic) :] *= np.where(self._mirror[conic] == conic, 1.0, np.sqrt(2))
        limits = np.concatenate([high[equal], high[above], low[below], np.zeros(len(conic))])
        hessian, rows = self._arranged(data, chosen, signs)
        right = signs * (limits - np.concatenate([data.offset, np.zeros(program.size)])[chosen])
        cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below)), *self._cones]
        problem = hessian, cost, rows, right
        layout = [chosen, signs, len(equal), problem[0].indices, problem[0].indptr]
        updated = self._update(problem, layout, request)
        answer = self._run(request, None if updated else (*problem, cones))
        if updated and str(answer.status) != "Solved" and not request.expired():
            answer = self._run(request, (*problem, cones))  # The old equilibration may not suit the new data.
        self._layout = layout
        outcome = _OUTCOMES.get(str(answer.status), Outcome.FAILED)
        if outcome == Outcome.UNBOUNDED:
            ray = np.array(answer.x)
            slacks = [-(rows @ ray)[: len(chosen) - len(conic)], (data.matrix @ ray)[program.constraint_count :]]
            if not self._is_ray(ray, data.hessian, cost, np.concatenate(slacks), len(equal), len(slacks[1])):
                return Solution(Outcome.FAILED, message="Clarabel's ray does not check out")
            return Solution(outcome, ray=ray, message=str(answer.status))
        if outcome != Outcome.SOLVED:
            return Solution(outcome, message=str(answer.status))
        point = np.array(answer.x)
        # Clarabel weighs residuals against the largest entries, so one huge variable lets all the others be wrong.
        residual = data.hessian @ point + cost + rows.T @ np.array(answer.z)
        terms = 1 + np.abs(cost) @ np.abs(point) + abs(answer.obj_val)
        if np.abs(residual) @ np.abs(point) > max(_DUAL_ERROR, 10 * request.tolerance) * terms:
            return Solution(Outcome.FAILED, message="Clarabel's multipliers do not bound the objective")
        duals = np.bincount(chosen, signs * np.array(answer.z), minlength=len(low))
        duals[:count] = (duals[:count] + duals[self._mirror]) / 2
        value, bound = answer.obj_val + data.constant, answer.obj_val_dual + data.constant
        return Solution(outcome, point, value, duals[:count], duals[count:], bound, message=str(answer.status))

    def _arranged(self, data: Any, chosen: Any, signs: Any) -> tuple[Any, Any]:
        """Clarabel's two matrices. Often only the costs and the limits have changed since the last solve."""
        sources = [data.matrix.data, data.hessian.data, data.hessian.indices, data.hessian.indptr, chosen, signs]
        if not (self._sources and all(map(np.array_equal, sources, self._sources))):
            rows = sp.vstack([data.matrix, sp.eye_array(self._program.size, format="csc")], format="csr")[chosen]
            rows.data *= np.repeat(signs, np.diff(rows.indptr))
            self._sources, self._matrices = sources, (sp.triu(data.hessian, format="csc"), rows.tocsc())
        return self._matrices

    def _is_ray(self, ray: Any, hessian: Any, cost: Any, slacks: Any, equalities: int, conic: int) -> bool:
        """Whether the objective falls linearly along the direction, on which the slacks stay in their cones."""
        allowed, first_cone = _RAY_TOLERANCE * np.abs(ray).max(), len(slacks) - conic
        errors = [np.abs(slacks[:equalities]), -slacks[equalities:first_cone]]
        for block in self._program.cones:
            errors.append(block.violation(slacks[first_cone : first_cone + block.expression.size]))
            first_cone += block.expression.size
        is_flat = (np.abs(hessian @ ray) <= allowed * abs(hessian).sum(axis=1)).all()
        return bool(is_flat and cost @ ray < 0 and (np.concatenate(errors) <= allowed).all())

    def _update(self, problem: tuple[Any, ...], layout: list[Any], request: Request) -> bool:
        if self._solver is None or not all(map(np.array_equal, layout, self._layout)):
            return False
        hessian, cost, rows, right = problem
        self._solver.update(P=hessian.data, q=cost, A=rows.data, b=right, settings=_settings(request))
        return True

    def _run(self, request: Request, problem: tuple[Any, ...] | None) -> Any:
        if problem is not None:
            self._solver = clarabel.DefaultSolver(*problem, _settings(request))
        guard = Guard(request)
        self._solver.set_termination_callback(lambda _: guard.should_stop())
        return guard.run(self._solver.solve)


def _settings(request: Request) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.presolve_enable = settings.chordal_decomposition_enable = False  # Either would forbid updates.
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = request.tolerance
    # "AlmostSolved" counts as solved, so its tolerances must be ones that a caller can rely on.
    fallback = max(request.tolerance, 1e-7)
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = fallback
    return settings
