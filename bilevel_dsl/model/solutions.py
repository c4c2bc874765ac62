"""The values of a problem that was read from files, by column, and the solution file that the command writes."""

from pathlib import Path

import numpy as np

from bilevel_dsl.model.problem import Problem
from bilevel_dsl.saving import write_atomically


def solution(problem: Problem) -> dict[str, float] | None:
    """The values of a problem that was read from files, by column."""
    variables = [*problem.leader.variables, *problem.followers[0].variables]
    if variables[0].value is None:
        return None
    return {name: float(value) for v in variables for name, value in zip(v.entry_names, v.value, strict=True)}


def write_solution(path: Path, values: dict[str, float], remark: str) -> None:
    write_atomically({path: "".join([f"# {remark}\n", *(f"{name} {value!r}\n" for name, value in values.items())])})


def set_solution(problem: Problem, values: dict[str, float]) -> None:
    for variable in [*problem.leader.variables, *problem.followers[0].variables]:
        variable.save_value(np.array([values[name] for name in variable.entry_names]))
