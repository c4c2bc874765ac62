"""Reads a point from a solution file: the command's own, SCIP's, MibS's, or BOBILib's in JSON.

Every column must be listed, unless an objective line marks the file as one of those that list only nonzeros.
"""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bilevel_dsl.formats.auxiliary import INTERDICTED
from bilevel_dsl.formats.instance import Instance
from bilevel_dsl.formats.text import NUMBER, Source, quoted, rejoined, with_spaces, within_memory

_SCIP_OBJECTIVE = re.compile(r"(?:objective value ?[:=]|=obj=) ?(\S+)", re.IGNORECASE)
_SCIP_COST = re.compile(r" \(obj:[^()]*\)$")
_MIBS_OBJECTIVE = re.compile(r"cost = (\S+)", re.IGNORECASE)
_MIBS_HEADING = re.compile(r"(?:first|second) stage \((.*)\) variable values:", re.IGNORECASE)
# The comments in which this command and Gurobi state the objective. Both list every column.
_REMARK = re.compile(rf"# (?:optimal:|feasible:|unverified:|objective value =) ({NUMBER.pattern})", re.IGNORECASE)
_DECISIONS = ("upper_level_decisions", "lower_level_decisions")
# Two values of the objective agree within this, which is the accuracy of a solver's point.
_AGREEMENT = 1e-6


@dataclass(frozen=True)
class Solution:
    values: dict[str, float]
    objective: float | None
    """What the file states, if it does."""

    def misstates(self, value: float) -> bool:
        """Whether the file states another objective than this. MibS rounds it to six digits."""
        if self.objective is None or self.objective == float(f"{value:.6g}"):
            return False
        return not math.isclose(self.objective, value, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT)


def read_solution(path: Path, instance: Instance) -> Solution:
    with within_memory(path):
        return _Reader(Source(path), instance).read()


class _Reader:
    def __init__(self, source: Source, instance: Instance) -> None:
        self.source, self.instance = source, instance
        self.values = dict.fromkeys(instance.program.columns, math.nan)
        self.objective: float | None = None
        self.omits_zeros = False

    def read(self) -> Solution:
        first = next(self.source.records(), [""])[0]
        if not first:
            raise self.source.error("the file is empty.", 0)
        if (first[0] in "{[" and first not in self.values) or any(f'"{_DECISIONS[0]}"' in x for x in self.lines()):
            self.read_json()
        elif any(map(_MIBS_OBJECTIVE.fullmatch, self.lines())):
            self.read_mibs()
        else:
            self.read_pairs()
        missing = [name for name, value in self.values.items() if math.isnan(value)]
        if missing and not self.omits_zeros:
            raise self.source.error(f"the column {quoted(missing[0])} has no value. List every column, zeros too.", 0)
        return Solution(self.values | dict.fromkeys(missing, 0.0), self.objective)

    def lines(self) -> Iterator[str]:
        return map(" ".join, self.source.records())

    def put(self, name: str, number: str, line: int | None = None) -> None:
        if not math.isnan(self.values.get(name, 0.0)):
            cause = "is listed twice" if name in self.values else "is not in the model"
            raise self.source.error(f"the column {quoted(name)} {cause}.", line)
        self.values[name] = self.source.number(number, line=line)

    def put_objective(self, number: str, line: int | None = None) -> None:
        if self.omits_zeros:
            raise self.source.error("a second solution begins here. Keep only one.", line)
        self.objective, self.omits_zeros = self.source.number(number, line=line), True

    def read_pairs(self) -> None:
        """A name and a value on each line. SCIP puts its status and objective above them, and a cost after each."""
        spaced = with_spaces(self.values)
        for line in self.lines():
            fields = rejoined(_SCIP_COST.sub("", line).split(" "), spaced)
            if len(fields) == 2 and fields[0] in self.values:
                self.put(fields[0], fields[1])
            elif stated := _SCIP_OBJECTIVE.fullmatch(line):
                self.put_objective(stated[1])
            elif stated := _REMARK.fullmatch(line):
                self.objective = self.source.number(stated[1], finite=False)
            elif line.lower() in ("no solution available", "=infeas="):
                raise self.source.error("the file says that it holds no solution.")
            elif line.lower().startswith(("#", "solution status:")) and fields[0] not in self.values:
                continue
            elif len(fields) == 2:
                self.put(fields[0], fields[1])
            else:
                raise self.source.error("a line of a solution is a column's name and its value.")

    def read_mibs(self) -> None:
        """Lines of "name = value" after "Cost = value". The log before them and the counts after them are skipped."""
        lines = self.lines()
        self.put_objective(next(filter(None, map(_MIBS_OBJECTIVE.fullmatch, lines)))[1])
        spaced, aliases = with_spaces(self.values), self.positions()
        for line in lines:
            fields = rejoined(line.rpartition("=")[0].strip().split(" "), spaced)
            if heading := _MIBS_HEADING.fullmatch(line):
                aliases = self.interdicted() if heading[1].lower() == "interdiction" else {}
            elif line.lower().split()[:2] == ["number", "of"]:
                break
            elif len(fields) == 1 and fields[0]:
                self.put(aliases.get(fields[0], fields[0]), line.rpartition("=")[2].strip())
            elif not line.startswith("#"):
                raise self.source.error("a line of MibS's solution is a column's name, = and its value.")
        for stated in filter(None, map(_MIBS_OBJECTIVE.fullmatch, lines)):
            self.put_objective(stated[1])

    def positions(self) -> dict[str, str]:
        """Without headings, MibS writes x[j] for the leader's columns, integers first, and y[j] for the follower's."""
        program, theirs = self.instance.program, self.instance.follower_columns
        ours = np.setdiff1d(np.arange(len(program.columns)), theirs)
        levels = {"x": ours[np.argsort(~program.integer[ours], kind="stable")], "y": theirs}
        return {f"{level}[{j}]": program.columns[i] for level, chosen in levels.items() for j, i in enumerate(chosen)}

    def interdicted(self) -> dict[str, str]:
        """MibS names an interdiction by the column that it blocks."""
        return {name.removeprefix(INTERDICTED): name for name in self.values if name.startswith(INTERDICTED)}

    def read_json(self) -> None:
        try:
            text = "\n".join(self.source.lines())
            document = json.loads(text, object_pairs_hook=self.unique, parse_int=str, parse_float=str)
        except json.JSONDecodeError as error:
            raise self.source.error(f"is not valid JSON: {error.msg}, at column {error.colno}.", error.lineno) from None
        except RecursionError:
            raise self.source.error("is nested too deeply to be a solution.", 0) from None
        levels = [document.get(key) or {} for key in _DECISIONS] if isinstance(document, dict) else []
        if not any(levels) or not all(isinstance(level, dict) for level in levels):
            cause = f"holds no solution. {' and '.join(_DECISIONS)} must map the names of columns to their values."
            raise self.source.error(cause, 0)
        for name, value in (entry for level in levels for entry in level.items()):
            self.put(name, self.finite(name, value), 0)
        if document.get("objective_value") is not None:
            self.put_objective(self.finite("objective_value", document["objective_value"]), 0)
            self.omits_zeros = all(key in document for key in _DECISIONS)  # A misspelt key is not a level of zeros.

    def finite(self, key: str, value: Any) -> str:
        """JSON's numbers are kept as text, to be read like any other file's."""
        if isinstance(value, str) and NUMBER.fullmatch(value) and math.isfinite(self.source.number(value, False)):
            return value
        raise self.source.error(f"the value of {quoted(key)} is not a finite number.", 0)

    def unique(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members: dict[str, Any] = {}
        for key, value in pairs:
            if key in members:
                raise self.source.error(f"{quoted(key)} is listed twice.", 0)
            members[key] = value
        return members
