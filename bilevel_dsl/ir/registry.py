"""Finds backends through the entry-point group `bilevel_dsl.backends`, and loads each on first use."""

from dataclasses import replace
from functools import cache, partial
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import numpy as np

from bilevel_dsl.errors import BackendError, unknown
from bilevel_dsl.ir.backend import Backend, Outcome, Request, Solution
from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.smoothing import Smoothed

_INSTALL = {
    "cyipopt": "Install Ipopt (Debian: apt install coinor-libipopt-dev liblapack-dev libblas-dev pkg-config; "
    "conda: conda install -c conda-forge ipopt), then run: pip install cyipopt",
    "highs": "Run: pip install highspy",
    "scip": "Run: pip install pyscipopt",
}


def registered() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group="bilevel_dsl.backends")}


@cache
def load(name: str) -> type[Backend]:
    entries = registered()
    if not entries:
        raise BackendError("No backend is registered. Install the package, for instance with: pip install -e .")
    if name not in entries:
        raise BackendError(unknown("backend", name, entries))
    try:
        backend: type[Backend] = entries[name].load()
    except (ImportError, OSError) as error:
        advice = _INSTALL.get(name, f"Run: pip install {getattr(error, 'name', None) or name}")
        raise BackendError(f"The backend {name!r} cannot be loaded ({error}). {advice}") from error
    return backend


@cache
def default_nlp() -> str:
    """The user's own Ipopt, unless it is missing or older than the one that CasADi carries."""
    try:
        return "cyipopt" if getattr(load("cyipopt"), "is_recent", False) else "casadi"
    except BackendError:
        return "casadi"


class Solver:
    """A program prepared on a backend, called with points in place of flat vectors.

    A solve may wait inside a poll while another begins. Some native solvers crash on that, so each gets its own.
    """

    def __init__(self, program: Program, name: str) -> None:
        self.program = program
        self._request = Request.of(program)
        backend = load(name)
        local = "nonlinear" in backend.features and "global" not in backend.features
        missing = program.features - backend.features - ({"cones", "quadratic"} if local else set())
        if missing:
            raise BackendError(
                f"The backend {name!r} cannot take {program.name}: it lacks {', '.join(sorted(missing))}."
            )
        self._prepare = partial(Smoothed, program, backend) if local else partial(backend, program)
        self._idle = [self._prepare()] if program.size else []

    def solve(self, point: Point | None = None, **settings: Any) -> Solution:
        """`point` gives the start and the parameters; `settings` are fields of `Request`."""
        if point is not None:
            start = np.clip(np.nan_to_num(self.program.pack(point)), *settings.get("bounds", self.program.bounds))
            settings |= {"start": start, "parameters": self.program.parameter_vector(point)}
        request = replace(self._request, **settings)
        if (request.bounds[0] > request.bounds[1]).any():
            return Solution(Outcome.INFEASIBLE, message="bounds cross")
        return Solution(Outcome.STOPPED, message="no time left") if request.expired() else self._solve(request)

    def _solve(self, request: Request) -> Solution:
        if not self.program.size:
            return self._evaluate(request)
        prepared = self._idle.pop() if self._idle else self._prepare()
        answer = prepared.solve(request)
        self._idle.append(prepared)  # Not after an exception, which may have left it running.
        return answer

    def _evaluate(self, request: Request) -> Solution:
        """The solution of a program without variables."""
        (value,), rows = self.program.derivatives.values(request.start, request.parameters)
        if (np.maximum(request.row_bounds[0] - rows, rows - request.row_bounds[1]) <= request.tolerance).all():
            return Solution(Outcome.SOLVED, request.start, value, np.zeros(len(rows)), request.start, bound=value)
        return Solution(Outcome.INFEASIBLE)
