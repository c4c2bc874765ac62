"""Writes MPS, and the name-based AUX file of BOBILib."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.formats.instance import Instance, LinearProgram

_LONGEST = 100
_RESERVED = {"NAME", "OBJSENSE", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA", "MARKER", "OBJ", "BND", "RNG"}


def safe_names(names: Iterable[str]) -> list[str]:
    """Distinct names that every reader takes as one word, and none as a keyword, a number or a comment."""
    wanted = [re.sub(r"[^A-Za-z0-9_.,\[\]()-]", "_", name)[:_LONGEST] for name in names]
    wanted = [name if re.match("[A-Za-z_]", name) and name.upper() not in _RESERVED else "_" + name for name in wanted]
    taken, copies, chosen = set(wanted), dict.fromkeys(wanted, 0), []
    for name in wanted:
        copies[name] += 1
        unique = name
        while copies[name] > 1 and unique in taken:
            unique = f"{name}_{copies[name]}"
            copies[name] += unique in taken
        taken.add(unique)
        chosen.append(unique)
    return chosen


def mps_text(program: LinearProgram) -> str:
    """The names must be safe, and each row have a finite side. MibS always minimises, so a maximiser is negated."""
    return "\n".join(_mps_lines(program)) + "\n"


def _mps_lines(program: LinearProgram) -> Iterator[str]:
    sign, rows = -1.0 if program.maximise else 1.0, ["OBJ", *program.rows]
    kinds = np.where(program.low == program.high, "E", np.where(np.isfinite(program.high), "L", "G"))
    yield from ["* The leader maximises: its objective is negated here."] * program.maximise
    yield from (f"NAME          {program.name}", "ROWS", " N  OBJ")
    yield from (f" {kind}  {name}" for kind, name in zip(kinds, program.rows, strict=True))
    yield "COLUMNS"
    whole = sp.vstack([sp.csr_array(sign * program.cost[None]), program.matrix], format="csc")
    for column, name in enumerate(program.columns):
        if program.integer[column] and not (column and program.integer[column - 1]):
            yield _line("", "MARKER", "'MARKER'", "'INTORG'")
        span = slice(whole.indptr[column], whole.indptr[column + 1])
        for row, value in list(zip(whole.indices[span], whole.data[span], strict=True)) or [(0, 0.0)]:
            yield _line("", name, rows[row], _number(value))
        if program.integer[column] and not program.integer[column + 1 : column + 2].any():
            yield _line("", "MARKER", "'MARKER'", "'INTEND'")
    yield "RHS"
    sides = np.append(-sign * program.constant, np.where(kinds == "G", program.low, program.high))
    yield from (_line("", "RHS", rows[row], _number(sides[row])) for row in np.flatnonzero(sides))
    yield "BOUNDS"
    # Both sides are always stated, since readers differ on the defaults of integer columns.
    for name, lower, upper in zip(program.columns, program.lower, program.upper, strict=True):
        if np.isinf(lower):
            yield _line("FR" if np.isinf(upper) else "MI", "BND", name, "")
        else:
            yield _line("LO", "BND", name, _number(lower))
        if np.isfinite(upper) or np.isfinite(lower):
            yield _line("UP", "BND", name, _number(upper)) if np.isfinite(upper) else _line("PL", "BND", name, "")
    yield "ENDATA"


def auxiliary_text(instance: Instance, model_file: str) -> str:
    """The follower always minimises here, since current MibS documents no sense."""
    program, sign = instance.program, -1.0 if instance.follower_maximises else 1.0
    costs = zip(instance.follower_columns, sign * instance.follower_cost, strict=True)
    lines = ["@NUMVARS", str(len(instance.follower_columns)), "@NUMCONSTRS", str(len(instance.follower_rows))]
    lines += ["@VARSBEGIN", *(f"{program.columns[column]} {_number(cost)}" for column, cost in costs), "@VARSEND"]
    lines += ["@CONSTRSBEGIN", *(program.rows[row] for row in instance.follower_rows), "@CONSTRSEND"]
    return "\n".join([*lines, "@NAME", program.name, "@MPS", *safe_names([model_file])]) + "\n"


def _line(kind: str, first: str, second: str, value: str) -> str:
    return f" {kind:<2} {first:<8}  {second:<8}  {value}".rstrip()


def _number(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")
