"""The arguments of `Problem.solve`, checked."""

import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from bilevel_dsl import reformulations
from bilevel_dsl.errors import OptionError, unknown
from bilevel_dsl.ir import registry
from bilevel_dsl.ir.runtime import loading
from bilevel_dsl.methods.processes import may_have_children

METHODS = ("auto", "global", "relaxation", "descent", "direct", "search")


@dataclass(frozen=True)
class Options:
    """docs/solving.md says what each one does."""

    method: str = "auto"
    reformulation: str = "auto"
    backend: str = "auto"
    mip_solver: str = "auto"
    time_limit: float | None = None
    work_limit: float | None = None
    seed: int = 0
    verbose: bool = False
    progress: bool = False
    presolve: bool = True
    starts: int | None = None
    t0: float = 1.0
    sigma: float = 0.1
    epsilon_p: float = 1e-8
    epsilon_r: float = 1e-8
    delta_min: float = 1e-8
    gap_tolerance: float = 1e-4
    workers: int = 1
    executor: Executor | None = None
    solver_options: registry.Settings | None = None

    @property
    def is_parallel(self) -> bool:
        """Where no worker may be started, the caller does their work."""
        return self.executor is not None or (self.workers > 1 and may_have_children())

    @classmethod
    def parse(cls, given: dict[str, Any]) -> "Options":
        names = [field.name for field in fields(cls)]
        for name in sorted(given.keys() - set(names)):
            if name in _ELSEWHERE:
                raise OptionError(f"solve() takes no {name}. {_ELSEWHERE[name]}")
            raise OptionError(unknown("option", name, names))
        options = cls(**given)
        choose("method", options.method, METHODS)
        choose("reformulation", options.reformulation, ("auto", *reformulations.NAMES))
        for name, (kind, valid, wanted) in _RANGES.items():
            value = getattr(options, name)
            optional = value is None and getattr(cls, name) is None
            if not optional and (isinstance(value, bool) or not isinstance(value, kind) or not valid(value)):
                raise OptionError(f"{name} must be {wanted}, not {value!r}.")
        if not isinstance(options.presolve, bool | np.bool_):
            raise OptionError(f"presolve must be True or False, not {options.presolve!r}.")
        if options.executor is not None and not callable(getattr(options.executor, "submit", None)):
            raise OptionError(f"executor must be a concurrent.futures.Executor, not {options.executor!r}.")
        if options.backend != "auto":
            registry.local_backend(options.backend)
        check_mip_solver(options.mip_solver)
        if options.solver_options is None:
            return options
        return replace(options, solver_options=_checked_settings(options.solver_options, options.backend))


@contextmanager
def solvers_of(options: Options) -> Iterator[None]:
    """Within this, the methods use the solvers that the user chose, with the user's settings."""
    with registry.branching_with(options.mip_solver), registry.tuned_by(options.solver_options):
        yield


def _checked_settings(given: Any, backend: str) -> registry.Settings:
    """A copy of `solver_options` that each backend has checked. "ipopt" becomes the Ipopt that this solve uses."""
    example = "such as {'scip': {'limits/memory': 2000}}"
    if not isinstance(given, Mapping):
        raise OptionError(f"solver_options must be a dict of settings for each backend, {example}, not {given!r}.")
    for key, settings in given.items():
        if not isinstance(settings, Mapping) or not all(isinstance(name, str) for name in settings):
            raise OptionError(f"solver_options takes named settings by backend, {example}, not {key!r}: {settings!r}.")
        choose("solver_options backend", key, ("ipopt", *loading.registered()))
    copies = {key: dict(settings) for key, settings in given.items() if settings}
    if "ipopt" in copies:
        ipopt = backend if backend in ("casadi", "cyipopt") else registry.default_nlp()
        copies[ipopt] = copies.pop("ipopt") | copies.get(ipopt, {})
    return {key: getattr(loading.load(key), "check_options", dict)(settings) for key, settings in copies.items()}


def check_mip_solver(name: Any) -> None:
    """Also raises what the backend does if it cannot be used, as for want of a licence."""
    if isinstance(name, str) and name == "auto":  # Spares the usual solve a scan of the installed packages.
        return
    choose("mip_solver", name, ("auto", *loading.registered()))
    backend = loading.load(name)
    if "integer" not in backend.features:
        raise OptionError(f"mip_solver names a solver for branch and bound, such as 'gurobi', and {name!r} is not one.")
    getattr(backend, "check", bool)()


def choose(kind: str, name: Any, valid: tuple[str, ...]) -> None:
    if not isinstance(name, str) or name not in valid:
        raise OptionError(unknown(kind, name, valid))


# What to use here in place of the keywords of cvxpy and its solvers.
_ELSEWHERE = {
    name: advice
    for names, advice in {
        "solver solver_path": "mip_solver= names the solver for branch and bound, and backend= the NLP solver.",
        "options solver_opts scip_params": "Write solver_options={'scip': {...}, 'highs': {...}, 'ipopt': {...}}.",
        "pessimistic": "Write Problem(leader, follower, pessimistic=True).",
        "warm_start warmstart": "A solve always starts from the variables' values, so set their .value.",
        "max_iter max_iters maxiter": "Use work_limit=, or solver_options={'ipopt': {'max_iter': ...}}.",
        "timeout max_time time_limit_secs": "Use time_limit=, in seconds.",
        "MIPGap mip_gap mip_rel_gap gap": "Use gap_tolerance= for the relative gap of a proof.",
        "eps eps_abs eps_rel tol abstol reltol feastol": "Use gap_tolerance= for the gap, and verify(tolerance=).",
        "threads Threads n_jobs": "Use workers= for the number of processes.",
        "gp qcp": "Write the model in its convex form, for a geometric program by taking logarithms.",
        "nlp ignore_dpp enforce_dpp canon_backend": "Leave it out: products and parameters need no flag.",
        "requires_grad": "method='descent' differentiates the response itself.",
    }.items()
    for name in names.split()
}
_POSITIVE = (Real, lambda value: 0 < value < math.inf, "a positive number")
_COUNT = (Integral, lambda value: value >= 1, "a whole number from 1")
_RANGES: dict[str, tuple[type, Callable[[Any], bool], str]] = {
    "time_limit": (Real, lambda value: value >= 0, "a number of seconds from 0, or None"),
    "work_limit": (Real, lambda value: value >= 0, "an amount of work from 0, or None"),
    "seed": (Integral, lambda value: value >= 0, "a whole number from 0"),
    "sigma": (Real, lambda value: 0 < value < 1, "between 0 and 1"),
    "gap_tolerance": (Real, lambda value: 0 <= value < math.inf, "a number from 0"),
    **dict.fromkeys(("starts", "workers"), _COUNT),
    **dict.fromkeys(("t0", "epsilon_p", "epsilon_r", "delta_min"), _POSITIVE),
}
