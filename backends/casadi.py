"""The Ipopt that CasADi's wheel carries."""

from collections.abc import Mapping
from typing import Any, ClassVar

import casadi as ca

from bilevel_dsl.ir import Outcome, Program, Request, Solution

from . import _ipopt, _options
from ._guard import Guard


class _Watch(ca.Callback):
    """Stops Ipopt when the current request expires. It takes no data, so a call costs next to nothing."""

    def __init__(self) -> None:
        ca.Callback.__init__(self)
        self.guard: Guard | None = None
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[int]:
        return [int(self.guard is not None and self.guard.should_stop())]


class CasadiBackend:
    features: ClassVar[frozenset[str]] = frozenset({"quadratic", "nonlinear"})

    def __init__(self, program: Program) -> None:
        self._derivatives = program.derivatives
        self._watch = _Watch()
        self._solvers: dict[tuple[float, bool], Any] = {}

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
        with _options.output_hidden():
            return _ipopt.check(options, _accept, _can_start)

    def _solver(self, request: Request) -> Any:
        """CasADi fixes options at construction, so there is a solver for each setting in use."""
        key, source = (request.tolerance, _ipopt.is_warm(request)), self._derivatives
        if key not in self._solvers:
            problem = {"x": source.w, "p": source.p, "f": source.objective_graph, "g": source.rows_graph}
            quiet = ("print_time", "show_eval_warnings", "error_on_fail", "calc_lam_p", "inputs_check")
            settings = {
                **dict.fromkeys(quiet, False),
                "no_nlp_grad": True,
                "grad_f": source.gradient.function,
                "jac_g": source.jacobian.function,
                "hess_lag": source.hessian.function,
                "iteration_callback": self._watch,
                "ipopt": _ipopt.options(request),
            }
            self._solvers[key] = ca.nlpsol("ipopt", "ipopt", problem, settings)
        return self._solvers[key]

    def solve(self, request: Request) -> Solution:
        solver, guard = self._solver(request), Guard(request)
        self._watch.guard = guard
        (lower, upper), (low, high) = request.bounds, request.row_bounds
        limits = {"lbx": lower, "ubx": upper, "lbg": low, "ubg": high}
        answer = guard.run(lambda: solver(x0=request.start, p=request.parameters, **limits))
        status = solver.stats()["return_status"]
        point, rows, bounds = (answer[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
        outcome = _ipopt.OUTCOMES.get(status, Outcome.FAILED)
        return Solution(outcome, point, float(answer["f"]), rows, bounds, message=status)


def _trial(options: dict[str, Any]) -> Any:
    """A solver of min w^2."""
    w = ca.SX.sym("w")
    return ca.nlpsol("trial", "ipopt", {"x": w, "f": w * w}, {"print_time": False, "ipopt": _ipopt.QUIET | options})


def _complaint(name: str, value: Any) -> str:
    try:
        _trial({name: value})
    except RuntimeError as error:
        return str(error)
    return ""


def _accept(name: str, value: Any) -> Any:
    """CasADi rounds a fraction in silence. It tells a setting's type only in its complaint about a string."""
    about_string = _complaint(name, value if isinstance(value, str) else "")
    if "No such" in about_string:
        raise ValueError("it has no such setting.")
    value = _options.typed(value, int if "is_int" in about_string else float if "is_double" in about_string else str)
    if _complaint(name, value):
        raise ValueError("that is not among the values that it allows.")
    return value


def _can_start(options: dict[str, Any]) -> bool:
    solver = _trial(options)
    solver(x0=1.0)
    return solver.stats()["return_status"] not in ("Invalid_Option", "Unrecoverable_Exception")
