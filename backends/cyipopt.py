"""The user's own Ipopt, through cyipopt."""

from collections.abc import Mapping
from contextlib import closing, suppress
from types import SimpleNamespace
from typing import Any, ClassVar

import cyipopt
import numpy as np

from bilevel_dsl.ir import Outcome, Program, Request, Solution

from . import _ipopt, _options
from ._guard import Guard

_STATUSES = {
    0: "Solve_Succeeded",
    1: "Solved_To_Acceptable_Level",
    2: "Infeasible_Problem_Detected",
    4: "Diverging_Iterates",
    5: "User_Requested_Stop",
    -1: "Maximum_Iterations_Exceeded",
}
_INVALID_OPTION, _UNRECOVERABLE = -12, -100


class _Callbacks:
    """The methods that cyipopt looks for."""

    def __init__(self, program: Program, request: Request, guard: Guard) -> None:
        self._source, self._guard, self._p = program.derivatives, guard, request.parameters

    def objective(self, w: Any) -> float:
        return float(self._source.values(w, self._p)[0][0])

    def constraints(self, w: Any) -> Any:
        return self._source.values(w, self._p)[1]

    def gradient(self, w: Any) -> Any:
        return _finite(self._source.gradient(w, self._p)[1])

    def jacobian(self, w: Any) -> Any:
        return _finite(self._source.jacobian(w, self._p)[1])

    def hessian(self, w: Any, weights: Any, weight: float) -> Any:
        return _finite(self._source.hessian(w, self._p, weight, weights)[0])

    def jacobianstructure(self) -> Any:
        return self._source.jacobian.pattern.tocoo().coords

    def hessianstructure(self) -> Any:
        return self._source.hessian.pattern.tocoo().coords[::-1]

    def intermediate(self, *_: Any) -> bool:
        return not self._guard.should_stop()


def _finite(values: Any) -> Any:
    """Ipopt hands derivatives to its linear solver unchecked, where an infinity can crash the process."""
    if not np.isfinite(values).all():
        raise cyipopt.CyIpoptEvaluationError
    return values


class CyipoptBackend:
    features: ClassVar[frozenset[str]] = frozenset({"quadratic", "nonlinear"})
    is_recent: ClassVar[bool] = cyipopt.IPOPT_VERSION >= (3, 14)

    def __init__(self, program: Program) -> None:
        self._program = program

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
        return _ipopt.check(options, _accept, _can_start)

    def solve(self, request: Request) -> Solution:
        (lower, upper), (low, high) = request.bounds, request.row_bounds
        guard = Guard(request)
        callbacks = _Callbacks(self._program, request, guard)
        problem = cyipopt.Problem(len(lower), len(low), callbacks, lower, upper, low, high)
        for name, value in _ipopt.options(request).items():
            problem.add_option(name, value)
        point, info = guard.run(lambda: problem.solve(request.start))
        problem.close()
        outcome = _ipopt.OUTCOMES.get(_STATUSES.get(info["status"], ""), Outcome.FAILED)
        # Ipopt before 3.14 reports zero for the multiplier of a fixed variable.
        source, p = self._program.derivatives, request.parameters
        bounds = -source.gradient_at(point, p) - source.jacobian_at(point, p).T @ info["mult_g"]
        bounds = np.where(lower == upper, bounds, info["mult_x_U"] - info["mult_x_L"])
        return Solution(outcome, point, info["obj_val"], info["mult_g"], bounds, message=info["status_msg"].decode())


def _trial(options: dict[str, Any]) -> tuple[Any, int]:
    """The problem min w^2, and the status of its solve."""
    square = SimpleNamespace(
        objective=lambda w: w @ w, gradient=lambda w: 2 * w, hessian=lambda w, _, weight: np.array([2 * weight])
    )
    problem = cyipopt.Problem(1, 0, square)
    for name, value in options.items():
        problem.add_option(name, value)
    return problem, problem.solve(np.ones(1))[1]["status"]


def _accept(name: str, value: Any) -> Any:
    """Ipopt prints its complaints until a solve has put `print_level` into effect. It does not tell a type."""
    with closing(_trial(_ipopt.QUIET)[0]) as problem:
        for kind in (str, int, float):
            with suppress(TypeError, ValueError, OverflowError):
                problem.add_option(name, _options.typed(value, kind))
                return kind(value)
    raise ValueError("it has no such setting, or does not allow that value.")


def _can_start(options: dict[str, Any]) -> bool:
    problem, status = _trial(options)
    problem.close()
    return status not in (_INVALID_OPTION, _UNRECOVERABLE)
