"""What each command does. Each returns its exit code."""

import json
import math
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bilevel_dsl.cli.exit_codes import CODES, INTERRUPTED
from bilevel_dsl.cli.progress import reading_bar
from bilevel_dsl.errors import BackendError, BilevelWarning, FormatError, OptionError
from bilevel_dsl.formats.files import model_files, read_instance
from bilevel_dsl.formats.instance import Instance
from bilevel_dsl.formats.solution import read_solution
from bilevel_dsl.ir import registry
from bilevel_dsl.ir.runtime import loading
from bilevel_dsl.model.conflict import Conflict
from bilevel_dsl.model.linear import to_levels
from bilevel_dsl.model.problem import Problem
from bilevel_dsl.model.solutions import set_solution, solution, write_solution
from bilevel_dsl.solving.result import Result
from bilevel_dsl.solving.watching import watched

# An infeasible file's conflict is sought for so long, and printed if it has no more lines than this.
_CONFLICT_SECONDS, _CONFLICT_LINES = 3.0, 100
_OPTIONS = (
    "method",
    "reformulation",
    "backend",
    "mip_solver",
    "time_limit",
    "work_limit",
    "seed",
    "workers",
    "verbose",
)
_FACTS = ("status", "value", "bound", "gap", "termination", "seconds", "ray", "reformulation", "backend")


def solve(arguments: Namespace) -> int:
    problem, target = _read(arguments)[0], arguments.solution
    if target is not None:  # Said now, not after a long solve.
        if target.is_dir() or not os.access(target.resolve().parent, os.W_OK):
            raise FormatError(f"{target} cannot be written: it must be a file in a folder that exists and is writable.")
        _refuse_the_model(target, arguments, "--solution")
    given = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    table = sys.stderr if arguments.json else sys.stdout
    with redirect_stdout(table):
        progress = sys.stderr.isatty() and not arguments.verbose
        result = problem.solve(progress=progress, **given)
    values = solution(problem)
    if target is not None and values is not None:  # Before printing, which ends the program if its reader has gone.
        write_solution(target, values, f"{result.status}: {result.value!r}")
    conflict = _quick_conflict(problem, arguments.time_limit, result) if result.status == "infeasible" else None
    if arguments.json:
        facts = {name: getattr(result, name) for name in _FACTS}
        facts |= {"verification": result.verification and asdict(result.verification), "solution": values}
        _print_json(facts | ({"conflict": str(conflict)} if conflict else {}))
    else:
        _print(f"{result}\n{conflict}" if conflict else result)
    return INTERRUPTED if result.termination.startswith("interrupted") else CODES[result.status]


def _quick_conflict(problem: Problem, limit: float | None, result: Result) -> Conflict | None:
    """None unless it is found soon, and is short enough to read."""
    seconds = _CONFLICT_SECONDS if limit is None else max(min(_CONFLICT_SECONDS, limit - result.seconds), 0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        conflict = problem.conflict(seconds)
    return conflict if conflict and str(conflict).count("\n") <= _CONFLICT_LINES else None


def _refuse_the_model(target: Path, arguments: Namespace, option: str) -> None:
    if target.exists() and any(target.samefile(path) for path in model_files(arguments.file, arguments.aux)):
        raise FormatError(f"{target} is the model itself. Give {option} another name.")


def check(arguments: Namespace) -> int:
    problem, instance = _read(arguments)
    if arguments.explain:
        if arguments.solution is not None:
            raise OptionError("--explain describes the model, and takes no --solution. Give one of the two.")
        report = problem.explain(mip_solver=arguments.mip_solver)
        _print_json({"explanation": str(report)}) if arguments.json else _print(report)
        return 0
    if arguments.solution is None:
        certificate = problem.certify()
        facts = {"verdict": certificate.verdict, "justifies": sorted(certificate.justifies)}
        _print_json({**facts, "reasons": list(map(asdict, certificate.reasons))}) if arguments.json else _print(
            certificate
        )
        return CODES[certificate.verdict]
    stated = read_solution(arguments.solution, instance)
    set_solution(problem, stated.values)
    with watched(table=False, bar=sys.stderr.isatty()):
        verification, value = problem.verify(), float(problem.leader.objective.value)
    if stated.misstates(value):
        message = f"{arguments.solution} states the objective {stated.objective:.10g}, but its point has {value:.10g}."
        warnings.warn(message, BilevelWarning, stacklevel=1)
    if arguments.json:
        _print_json({**asdict(verification), "value": value, "stated_value": stated.objective})
    else:
        _print(f"{verification}\n  {'objective':<24}{value:.8g}")
    return 1 if not verification.feasible else 0 if verification.proved else CODES["unverified"]


def reformulate(arguments: Namespace) -> int:
    program = _read(arguments)[0].compile(arguments.reformulation)
    if arguments.output is None:
        _print(program)
    else:
        _refuse_the_model(arguments.output, arguments, "--output")
        program.write(arguments.output)
    return 0


def backends(arguments: Namespace) -> int:
    for name in sorted(loading.registered()):
        try:
            backend = loading.load(name)
            getattr(backend, "check", bool)()
            state = f"ready    {', '.join(['linear', *sorted(backend.features - {'cost', 'lazy', 'cutoff'})])}"
        except BackendError as error:
            state = f"missing  {error}"
        _print(f"{name:<10}{state}{'  (the default NLP solver)' * (name == registry.default_nlp())}")
    return 0


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "solve": solve,
    "check": check,
    "compile": reformulate,
    "backends": backends,
}


def _read(arguments: Namespace) -> tuple[Problem, Instance]:
    with reading_bar() as progress:
        instance = read_instance(arguments.file, arguments.aux, progress, arguments.encoding)
        return Problem(*to_levels(instance), pessimistic=arguments.pessimistic), instance


def _print(report: object) -> None:
    """Names from a file must not reach the terminal as control codes."""
    print("".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(report)))


def _print_json(facts: dict[str, Any]) -> None:
    def plain(value: Any) -> Any:
        """JSON has no infinity, so that becomes null."""
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(plain(facts), indent=2, allow_nan=False))
