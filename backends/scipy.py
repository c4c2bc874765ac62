"""`scipy.optimize.minimize`: SLSQP, which is dense, when small, and trust-constr when large."""

import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from bilevel_dsl.ir import Outcome, Program, Request, Solution
from bilevel_dsl.ir.operations import needs_nonnegative

from . import _options

_DENSE_LIMIT = 400
_MARGIN = 1e-12
# The options of SLSQP and trust-constr that matter with exact sparse derivatives. Each ignores those of the other.
_KINDS: dict[str, type] = {
    "disp": bool,
    **dict.fromkeys(("maxiter", "iprint", "verbose"), int),
    **dict.fromkeys(("ftol", "gtol", "xtol", "barrier_tol", "initial_tr_radius", "initial_constr_penalty"), float),
    **dict.fromkeys(("initial_barrier_parameter", "initial_barrier_tolerance"), float),
}
_REFUSED = {
    "eps|finite_diff_rel_step|workers": "SciPy gets exact derivatives, and takes no differences. Leave it out",
    "sparse_jacobian|factorization_method": "trust-constr runs on large programs only, which are sparse. Leave it out",
}


class ScipyBackend:
    features: ClassVar[frozenset[str]] = frozenset({"quadratic", "nonlinear"})

    def __init__(self, program: Program) -> None:
        self._source = program.derivatives
        self._margin = _MARGIN * any(
            needs_nonnegative(layer.operation, layer.exponent) for layer in program.tape.layers
        )
        self._small = program.size <= _DENSE_LIMIT

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
        names = [*_KINDS, *"|".join(_REFUSED).split("|")]
        return _options.check("SciPy", options, names, _REFUSED, lambda name, v: _options.typed(v, _KINDS[name], 0))

    def solve(self, request: Request) -> Solution:
        source, p = self._source, request.parameters
        lower, upper = request.bounds
        # SciPy evaluates on the bounds, where a logarithm or a root has no derivative.
        bounds = Bounds(np.where((lower == 0) & (upper > _MARGIN), self._margin, lower), upper)

        def objective(w: Any) -> tuple[float, Any]:
            value, gradient = source.gradient(w, p)
            return float(value[0]), gradient

        def watch(intermediate_result: Any) -> None:
            if request.expired():
                raise StopIteration

        arguments = {"fun": objective, "x0": np.clip(request.start, bounds.lb, upper), "jac": True}
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                method = self._slsqp if self._small else self._trust_region
                answer, multipliers = method(request, {**arguments, "bounds": bounds, "callback": watch})
            except (ValueError, np.linalg.LinAlgError) as error:
                return Solution(Outcome.FAILED, message=str(error))
            w = np.clip(answer.x, lower, upper)
            (value,), rows = source.values(w, p)
            residual = source.gradient_at(w, p) + source.jacobian_at(w, p).T @ multipliers
        violation = np.maximum(request.row_bounds[0] - rows, rows - request.row_bounds[1]).max(initial=0.0)
        solved = answer.success and violation <= max(100 * request.tolerance, 1e-7) and abs(value) < 1e20
        outcome = Outcome.SOLVED if solved else Outcome.STOPPED if request.expired() else Outcome.FAILED
        held = np.where(residual > 0, w - lower, upper - w) <= 1e-5
        return Solution(outcome, w, float(value), multipliers, np.where(held, -residual, 0.0), message=answer.message)

    def _slsqp(self, request: Request, arguments: dict[str, Any]) -> tuple[Any, Any]:
        source, p = self._source, request.parameters
        low, high = request.row_bounds
        # SLSQP cannot cope with an equality that no free variable enters; the final check covers those rows.
        moves = source.jacobian.pattern @ (request.bounds[0] < request.bounds[1]) > 0
        groups = [
            (kind, np.flatnonzero(rows & moves), sign, limit)
            for kind, rows, sign, limit in [
                ("eq", low == high, 1.0, low),
                ("ineq", (low < high) & np.isfinite(low), 1.0, low),
                ("ineq", (low < high) & np.isfinite(high), -1.0, high),
            ]
        ]
        constraints = [
            {
                "type": kind,
                "fun": lambda w, rows=rows, sign=sign, limit=limit: sign * (source.values(w, p)[1] - limit)[rows],
                "jac": lambda w, rows=rows, sign=sign: sign * source.jacobian_at(w, p).toarray()[rows],
            }
            for kind, rows, sign, limit in groups
            if len(rows)
        ]
        options = {"ftol": request.tolerance / 100, "maxiter": 300, **request.solver_options}
        answer = minimize(method="SLSQP", constraints=constraints, options=options, **arguments)
        multipliers, reported = np.zeros(len(low)), answer.get("multipliers", np.zeros(2 * len(low)))
        for _, rows, sign, _ in groups:
            multipliers[rows] -= sign * reported[: len(rows)]
            reported = reported[len(rows) :]
        return answer, multipliers

    def _trust_region(self, request: Request, arguments: dict[str, Any]) -> tuple[Any, Any]:
        source, p = self._source, request.parameters
        low, high = request.row_bounds
        rows = NonlinearConstraint(
            lambda w: source.values(w, p)[1],
            low,
            high,
            jac=lambda w: source.jacobian_at(w, p),
            hess=lambda w, weights: source.hessian_at(w, p, 0.0, weights),
        )
        # Its test on the gradient ignores the barrier, and would stop it early.
        options = {"gtol": 0.0, "xtol": request.tolerance, "barrier_tol": request.tolerance, "sparse_jacobian": True}
        answer = minimize(
            method="trust-constr",
            hess=lambda w: source.hessian_at(w, p, 1.0, 0.0),
            constraints=[rows] if len(low) else [],
            options={**options, **request.solver_options},
            **arguments,
        )
        return answer, answer.v[0] if len(low) else np.zeros(0)
