"""Writes a program for other solvers, through SCIP's writers."""

import re
import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bilevel_dsl.errors import FormatError
from bilevel_dsl.ir.blocks import Blocks, Constraints
from bilevel_dsl.ir.expression import stack
from bilevel_dsl.ir.printing import column_text
from bilevel_dsl.ir.tape import row_any
from bilevel_dsl.saving import PathLike, as_path, write_atomically

_ENDINGS = (".lp", ".mps", ".nl", ".gms")
# GAMS takes 63 characters, and a copy's number needs some of them.
_LONGEST = 50
# The words of LP, MPS and GAMS files, and the names that SCIP's writers make up.
_RESERVED = re.compile(
    r"(e\d.*|e|aux_.*|obj|objvar|(min|max)(imi[sz]e|imum)?|s_?t|subject|such|to|bounds?|free|inf.*|nan.*|end|endata|"
    r"gen|generals?|bin|binary|binaries|int|integers?|"
    r"semis?|sos.*|s[12]|rows|columns|rhs|ranges|name|marker|all|and|or|not|xor|eq|ne|l[et]|g[et]|eps|na|yes|no|m|"
    r"sets?|sum|prod|card|ord|models?|solve|system|options?|display|loop|if|else|for|while|table|file|put|abort|alias|"
    r"variables?|equations?|parameters?|scalars?|positive|negative|using|power|sqrt?|exp|log|abs|sin|cos|pi|uniform)",
    re.IGNORECASE,
)


def write(program: Blocks, path: PathLike, maximises: bool, backend: Any) -> None:
    """The program minimises. With `maximises`, the file has the negated objective and the opposite sense."""
    target = as_path(path)
    ending = target.suffix.lower()
    if ending not in _ENDINGS:
        raise FormatError(f"{target} must end in .lp, .mps, .nl or .gms. problem.write() gives MPS + AUX.")
    program = program.substitute(program.parameters)
    _check(program, ending, backend.operations)
    if ending == ".nl":  # It has no SOS1 sets, and these rows say the same.
        rows = (Constraints(own.name, stack([-own.left, -own.right, own.left * own.right])) for own in program.pairs)
        program = replace(program, constraints=(*program.constraints, *rows), pairs=())
    columns = [symbol.label(index) for symbol in program.symbols for index in range(symbol.size)]
    rows_of = [f"{own.name} {index}" for own in program.constraints for index in range(own.expression.size)]
    names = _safe([*columns, *rows_of])
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "model" + ending)
        if failure := backend(program).write(draft, names[: len(columns)], names[len(columns) :], maximises):
            raise FormatError(f"{target} cannot be written: {failure}")
        files = {target if own == draft else target.with_suffix(own.suffix): own for own in Path(folder).iterdir()}
        write_atomically({path: own.read_text() for path, own in files.items()})


def _check(program: Blocks, ending: str, operations: frozenset[str]) -> None:
    is_quadratic = ending in (".lp", ".mps")
    for cones in program.cones:
        if is_quadratic or cones.kind == "psd":
            advice = "No format here does." if cones.kind == "psd" else "Write .nl or .gms."
            raise FormatError(f"{cones.name} is a cone, which a {ending} file cannot hold. {advice}")
    tape = program.tape
    is_beyond = tape.column_degrees(tape.mask(tape.symbols)) > (2 if is_quadratic else np.inf)
    for layer in tape.layers:
        is_beyond[layer.columns] |= layer.operation not in operations
    for column in np.flatnonzero(is_beyond)[:1]:
        names = [("the objective", 1), *((own.name, own.expression.size) for own in program.constraints)]
        rows = np.repeat([name for name, _ in names], [size for _, size in names])
        where = rows[row_any(tape.outputs, np.arange(tape.width) == column)[: len(rows)]]
        advice = " Write .nl or .gms." if is_quadratic else ""
        place = f" in {where[0]}" if len(where) else ""
        raise FormatError(f"A {ending} file cannot hold the term {column_text(tape, column)}{place}.{advice}")


def _safe(names: list[str]) -> list[str]:
    """Of letters, digits and underscores, and distinct whatever their case. x[0,1] becomes x_0_1."""
    wanted = [re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:_LONGEST] for name in names]
    wanted = [name if name[:1].isalpha() and not _RESERVED.fullmatch(name) else f"v_{name}" for name in wanted]
    copies: Counter[str] = Counter()
    chosen = []
    for name in wanted:  # No wanted name has two underscores in a row.
        copies[name.lower()] += 1
        chosen.append(name if copies[name.lower()] == 1 else f"{name}__{copies[name.lower()]}")
    return chosen
