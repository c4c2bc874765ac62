"""Chooses a backend by what a program needs, and prepares the program on it."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from bilevel_dsl.errors import BackendError, OptionError, unknown
from bilevel_dsl.ir.backend import Backend, Outcome, Request, Solution
from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.runtime import licences, loading, work
from bilevel_dsl.ir.runtime.loading import load
from bilevel_dsl.ir.smoothing import Smoothed


@cache
def default_nlp() -> str:
    """The user's own Ipopt, unless it is missing or older than the one that CasADi carries."""
    try:
        return "cyipopt" if getattr(load("cyipopt"), "is_recent", False) else "casadi"
    except BackendError:
        return "casadi"


def local_backend(name: Any) -> str:
    """The backend that the user's `backend=` stands for. "auto" and "ipopt" are whichever Ipopt is the default."""
    aliases = ("auto", "ipopt")
    if isinstance(name, str) and name in aliases:
        return default_nlp()
    if not isinstance(name, str) or name not in loading.registered():
        raise OptionError(unknown("backend", name, (*aliases, *loading.registered())))
    features = load(name).features
    if "nonlinear" not in features or "global" in features:
        raise OptionError(
            f"backend names the local NLP solver, such as 'ipopt' or 'scipy', and {name!r} is not one. "
            "mip_solver= names the solver for branch and bound."
        )
    return name


Settings = Mapping[str, Mapping[str, Any]]
"""The user's `solver_options`, by the name of a registered backend."""

mip_solver: ContextVar[str] = ContextVar("mip_solver", default="auto")
"""The user's choice for branch and bound, in the solve at hand."""

solver_options: ContextVar[Settings | None] = ContextVar("solver_options", default=None)
"""The user's settings, in the solve at hand."""


@contextmanager
def branching_with(name: str) -> Iterator[None]:
    """A licence that the solver takes within this is given back at its end."""
    token = mip_solver.set(name)
    try:
        with licences.kept():
            yield
    finally:
        mip_solver.reset(token)


@contextmanager
def tuned_by(settings: Settings | None) -> Iterator[None]:
    """Within this, each `Solver` but a `CheckingSolver` hands its backend these settings."""
    token = solver_options.set(settings)
    try:
        yield
    finally:
        solver_options.reset(token)


def lacking(name: str, program: Program) -> frozenset[str]:
    """The program's features that a backend does not take. With `products`, it takes those of degree two."""
    features: frozenset[str] = load(name).features
    missing = program.features - features
    if "nonlinear" in missing and "products" in features and program.quadratic_terms is not None:
        return missing - {"nonlinear"}
    return missing


def for_tree(program: Program, *needs: str) -> str:
    """The backend for a global solve: the user's choice if it has what is needed, or else the first bundled one."""
    chosen = () if mip_solver.get() == "auto" else (mip_solver.get(),)
    suitable = (n for n in (*chosen, "highs") if not lacking(n, program) and load(n).features.issuperset(needs))
    return next(suitable, "scip")


def coefficient_range() -> tuple[float, float]:
    """The sizes of coefficient with which the user's choice can be trusted."""
    default = 0.0, math.inf
    return default if mip_solver.get() == "auto" else getattr(load(mip_solver.get()), "coefficient_range", default)


class Solver:
    """A program prepared on a backend, called with points in place of flat vectors.

    A solve may wait inside a poll while another begins. Some native solvers crash on that, so each gets its own.
    """

    def __init__(self, program: Program, name: str) -> None:
        self.program, self._name = program, name
        self._request = Request.of(program)
        backend: type[Backend] = load(name)
        local = "nonlinear" in backend.features and "global" not in backend.features
        missing = lacking(name, program) - ({"cones", "quadratic"} if local else set())
        if missing:
            raise BackendError(
                f"The backend {name!r} cannot take {program.name}: it lacks {', '.join(sorted(missing))}."
            )
        self._counts_work = getattr(backend, "counts_work", False)
        self._prepare = partial(Smoothed, program, backend) if local else partial(backend, program)
        self._idle = [self._prepare()] if program.size else []
        self._options = self._users_options()  # Those that the idle backends have.
        work.charge(work.PREPARATION, program.tape.entry_count)

    def _users_options(self) -> Mapping[str, Any] | None:
        return (solver_options.get() or {}).get(self._name)

    def solve(self, point: Point | None = None, **settings: Any) -> Solution:
        """`point` gives the start and the parameters; `settings` are fields of `Request`."""
        if point is not None:
            start = np.clip(np.nan_to_num(self.program.pack(point)), *settings.get("bounds", self.program.bounds))
            settings |= {"start": start, "parameters": self.program.parameter_vector(point)}
        request = replace(self._request, **settings)
        work.charge(work.REQUEST, self.program.size)
        if (request.bounds[0] > request.bounds[1]).any():
            return Solution(Outcome.INFEASIBLE, message="bounds cross")
        return Solution(Outcome.STOPPED, message="no time left") if request.expired() else self._solve(request)

    def _solve(self, request: Request) -> Solution:
        if not self.program.size:
            return self._evaluate(request)
        if not self._counts_work:
            request = replace(request, interrupted=partial(self._counted_poll, request.interrupted))
        if (options := self._users_options()) is not self._options:  # A warm backend would keep the old ones.
            self._options, self._idle = options, []
        idle = self._idle
        prepared = idle.pop() if idle else self._prepare()
        answer = prepared.solve(replace(request, solver_options=options) if options else request)
        idle.append(prepared)  # Not after an exception, which may have left it running.
        return answer

    def _counted_poll(self, interrupted: Callable[[], bool]) -> bool:
        work.charge(work.NLP_ITERATION, self.program.tape.entry_count)
        return interrupted()

    def _evaluate(self, request: Request) -> Solution:
        """The solution of a program without variables."""
        (value,), rows = self.program.derivatives.values(request.start, request.parameters)
        if (np.maximum(request.row_bounds[0] - rows, rows - request.row_bounds[1]) <= request.tolerance).all():
            return Solution(Outcome.SOLVED, request.start, value, np.zeros(len(rows)), request.start, bound=value)
        return Solution(Outcome.INFEASIBLE)


class CheckingSolver(Solver):
    """For a follower's response, the check of a point, and presolve. None may depend on the user's `solver_options`."""

    def _users_options(self) -> None:
        return None
