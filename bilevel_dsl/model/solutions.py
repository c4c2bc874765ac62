"""Solution files: a line for each variable, with its name and its value. Lines that start with # are comments."""

from pathlib import Path

import numpy as np

from bilevel_dsl.formats.text import Source, quoted, rejoined, with_spaces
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


def load_solution(path: Path, problem: Problem) -> None:
    """Sets the variables' values. Every column must be listed, once."""
    variables = [*problem.leader.variables, *problem.followers[0].variables]
    source, values = Source(path), {name: np.nan for variable in variables for name in variable.entry_names}
    spaced = with_spaces(values)
    for fields in source.records():
        fields = rejoined(fields, spaced)
        if fields[0].startswith("#") and fields[0] not in values:
            continue
        if len(fields) != 2:
            raise source.error("a line of a solution is a column's name and its value.")
        if not np.isnan(values.get(fields[0], 0.0)):
            cause = "is listed twice" if fields[0] in values else "is not in the model"
            raise source.error(f"the column {quoted(fields[0])} {cause}.")
        values[fields[0]] = source.number(fields[1])
    for name in [name for name, value in values.items() if np.isnan(value)][:1]:
        raise source.error(f"the column {quoted(name)} has no value. List every column, zeros too.", 0)
    for variable in variables:
        variable.save_value(np.array([values[name] for name in variable.entry_names]))
