"""Reads the LP format of CPLEX and Gurobi, through HiGHS.

HiGHS names no line in its errors, refuses names such as x[0], and drops a constant on the left of a row. So the text is
first checked against the part of the format that solvers read alike, and HiGHS gets a copy with plain names.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.formats.instance import LinearProgram
from bilevel_dsl.formats.text import INFINITE, Source, quoted

# HiGHS drops a coefficient up to this size from a row or a Hessian, and cannot be set to keep it.
_SMALLEST = 1e-12

# A token's kind is one letter, and a capital for a heading, so that the grammar is a regular expression over kinds.
_HEADINGS = {
    "O": r"(?:min|max)(?:imi[sz]e|imum)?",
    "R": r"subject\s+to|such\s+that|s\.t\.?|st\.?",
    "B": r"bounds?",
    "U": r"semi(?:s|-continuous|-integer)?|sos[12]?|pwlobj|(?:general|lazy)\s+constraints|user\s+cuts",
    "G": r"gen(?:erals?)?|integers?",
    "Z": r"bin(?:ary|aries)?",
    "E": r"end",
}
# Letters of any script, but not the spaces, dashes and mathematical signs that a word processor puts in.
_LETTER = r"[A-Za-z_!\"$%&?@'`{}|~\x80-\x9f\xa1-\u1fff\u2300-\U0010ffff]"
_NAME = rf"{_LETTER}(?:{_LETTER}|[0-9#(),.;]|\[[^\s\[\]]*\])*+"
_KINDS = {kind: rf"^\s*(?:{words})(?=\s|$)(?!\s*[:<>=]|\s+free\s*$)" for kind, words in _HEADINGS.items()} | {
    "l": rf"(?:{_NAME}|[0-9][\w.]*)\s*:",
    "n": r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?",
    "v": _NAME,
    "i": r"->|<->",
    "s": r"[+-]",
    "c": r"[<>]=?|=[<>]?",
    "p": r"\^\s*2(?![0-9.])",
    "t": r"\*",
    "q": r"\[",
    "h": r"\]\s*/\s*2(?![0-9.])",
    "x": r"\S",
}
_TOKEN = re.compile("|".join(f"(?P<{kind}>{text})" for kind, text in _KINDS.items()), re.IGNORECASE | re.ASCII)
# Three more kinds: f is "free", w an infinite number, and r a side that ends its line or precedes a row's name.
_PRODUCT = "n?v(?:p|tv)"
_TERM = f"(?:n?v|n|qs*{_PRODUCT}(?:s+{_PRODUCT})*+h)"
_ROW = "l?(?:s*n?v(?:s+n?v)*+)?cs?r"
_SIDE = "s?[nrw]"
_STATEMENTS = {
    "O": re.compile(f"(?<=O)l?(?:s*{_TERM}(?:s+{_TERM})*+)?"),
    "R": re.compile(_ROW),
    "B": re.compile(f"vf|vc{_SIDE}|{_SIDE}cv(?:c{_SIDE})?"),
    "G": re.compile("v"),
    "Z": re.compile("v"),
}
_ADVICE = {
    "O": "An objective is a sum such as 2 x - y + [ x ^ 2 + 4 x * y ] / 2 + 5, and Subject To follows it.",
    "R": "A row is a name, linear terms, one comparison and a number, as in c: 2 x - y <= 5.",
    "B": "A bound is written as x <= 5, -inf <= x <= 5, x = 5 or x free.",
    "G": "The section lists the names of columns.",
    "Z": "The section lists the names of columns.",
    "U": "SOS sets, semicontinuous columns, and general, lazy and piecewise-linear constraints are not supported.",
    "E": "It follows End, and would be lost. Remove it, or move it up.",
}
_UNSUPPORTED = {"q": "Only the objective may be quadratic.", "i": "Indicator constraints are not supported."}


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def is_lp(source: Source) -> bool:
    """By how the file begins. Its ending decides only if that is like neither format."""
    word = next(source.records(), [""])[0]
    if word.startswith("\\") or re.fullmatch(_HEADINGS["O"], word, re.IGNORECASE):
        return True
    is_mps = word.upper().startswith(("*", "NAME", "OBJSENSE", "ROWS"))
    return source.path.name.lower().endswith((".lp", ".lp.gz")) and not is_mps


def read_lp(source: Source) -> LinearProgram:
    """Columns are in the order of their first mention."""
    copy = _Copy(source)
    for section, statement in _statements(source):
        copy.add(section, statement)
    return copy.program()


def _tokens(source: Source) -> Iterator[_Token]:
    for line in source.lines():
        for match in _TOKEN.finditer(line.partition("\\")[0]):
            kind, text = match.lastgroup or "x", match[0].strip()
            if kind == "v":
                kind = {"free": "f", "inf": "w", "infinity": "w"}.get(text.lower(), kind)
            elif kind == "n" and float(text) >= INFINITE:
                kind = "w"
            yield _Token(kind, text, source.line)


def _statements(source: Source) -> Iterator[tuple[str, list[_Token]]]:
    """Each heading, objective, row, bound and integer column, with the kind of its section."""
    tokens = list(_tokens(source))
    if not tokens or tokens[0].kind != "O":
        raise source.error("an LP file begins with Minimize or Maximize.", tokens[0].line if tokens else 0)
    letters = [token.kind for token in tokens]
    for side in re.finditer("cs?[nw](?=.)", "".join(letters)):
        last, following = tokens[side.end() - 1 : side.end() + 1]
        if following.line > last.line or following.kind == "l":  # Else x >= 4 - y would begin a second row with -y.
            letters[side.end() - 1] = "r"
    kinds, start, section = "".join(letters), 0, ""
    names = {token.text for token in tokens if token.kind == "v"}
    while start < len(tokens):
        token = tokens[start]
        if token.kind in _HEADINGS and section != "E":
            if token.text in names:
                raise source.error(f"{quoted(token.text)} is both a heading and a column. Rename it.", token.line)
            section, end = token.kind, start + 1
        elif section in _STATEMENTS and (match := _STATEMENTS[section].match(kinds, start)) and match[0]:
            end = match.end()
        else:
            odd = re.compile("[^rA-Z]*?([qix])").match(kinds, start) if section == "R" else None
            token = tokens[odd.start(1)] if odd else token
            advice = _UNSUPPORTED.get(token.kind, _ADVICE["R"]) if odd else _ADVICE[section]
            text = " ".join(other.text for other in tokens[start:] if other.line == token.line)
            raise source.error(f"{quoted(text)} cannot be read. {advice}", token.line)
        yield section, tokens[start:end]
        start = end
    if section != "E":
        raise source.error("the file ends without End, so it may be cut short.", tokens[-1].line)


class _Copy:
    """The text for HiGHS, in which column j is v<j>, and the names and integers that are left out of it."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.sections: dict[str, list[str]] = {"O": [], "R": ["subject to"], "B": ["bounds"], "E": ["end"]}
        self.columns: dict[str, int] = {}
        self.rows: dict[str, int] = {}
        self.integers: dict[str, list[_Token]] = {"G": [], "Z": []}
        self.bound_lines: dict[str, int] = {}

    def add(self, section: str, statement: list[_Token]) -> None:
        first = statement[0]
        if first.kind == "O":
            if self.sections["O"]:
                raise self.source.error("the file has a second objective. Keep only the leader's.", first.line)
            self.sections["O"].append(first.text[:3].lower())
        elif section in self.integers and first.kind == "v":
            self.integers[section].append(first)
        elif first.kind not in _HEADINGS:
            if section == "R":
                name = first.text[:-1].rstrip() if first.kind == "l" else f"row:{len(self.rows)}"
                if name in self.rows:
                    raise self.source.error(f"the row {quoted(name)} is declared twice.", first.line)
                self.rows[name] = first.line
                self.sections["R"].append(f"r{len(self.rows)}:")
            elif section == "B":
                self.bound_lines |= {token.text: token.line for token in statement if token.kind == "v"}
            self.sections[section].append(" ".join(self.words(section, statement)))

    def words(self, section: str, statement: list[_Token]) -> Iterator[str]:
        keeps_small = section != "R"
        for kind, text, line in statement:
            keeps_small = kind == "h" or (keeps_small and kind != "q")
            if kind == "n" and not keeps_small and 0 < float(text) <= 2 * _SMALLEST:
                raise self.source.error(f"the coefficient {text} would be lost. Remove it, or use an MPS file.", line)
            if kind == "v":
                yield f"v{self.columns.setdefault(text, len(self.columns))}"
            elif kind == "c":
                yield text.strip("=") + "="
            elif kind in "nrw":
                yield repr(self.source.number(text, finite=False, line=line))
            elif kind != "l":
                yield text.lower()

    def program(self) -> LinearProgram:
        if not self.columns:
            raise self.source.error("the file has no columns.", 0)
        model = self.through_highs()
        lp, names = model.lp_, list(self.columns)
        order = np.argsort([int(name[1:]) for name in lp.col_names_])
        lower, upper, cost = (np.array(values)[order] for values in (lp.col_lower_, lp.col_upper_, lp.col_cost_))
        integer = np.zeros(len(names), dtype=bool)
        for section, listed in self.integers.items():
            for token in (token for token in listed if token.text not in self.columns):
                cause = f"{quoted(token.text)} is neither a heading nor a column of the objective, a row or a bound."
                raise self.source.error(cause, token.line)
            chosen = [self.columns[token.text] for token in listed]
            integer[chosen] = True
            if section == "Z":
                lower[chosen], upper[chosen] = np.maximum(lower[chosen], 0), np.minimum(upper[chosen], 1)
        for column in np.flatnonzero(lower > upper):
            cause = f"the lower bound of {quoted(names[column])}, {lower[column]:g}, is above its upper bound."
            raise self.source.error(cause, self.bound_lines[names[column]])
        hessian = None
        if any(model.hessian_.value_):
            triangle = _sparse(model.hessian_, len(names), len(names))
            hessian = sp.csr_array((triangle + sp.tril(triangle, -1).T)[order][:, order])
        return LinearProgram(
            name="",
            columns=names,
            rows=list(self.rows),
            matrix=_sparse(lp.a_matrix_, len(self.rows), len(names))[:, order],
            low=np.array(lp.row_lower_),
            high=np.array(lp.row_upper_),
            lower=lower,
            upper=upper,
            integer=integer,
            cost=cost,
            constant=lp.offset_,
            maximise=self.sections["O"][0] == "max",
            hessian=hessian,
            is_ordered=False,
        )

    def through_highs(self) -> Any:
        import highspy

        highs = highspy.Highs()
        limits = {"infinite_bound": INFINITE, "infinite_cost": INFINITE, "large_matrix_value": math.inf}
        for option, value in {"output_flag": False, "small_matrix_value": _SMALLEST, **limits}.items():
            highs.setOptionValue(option, value)
        with TemporaryDirectory() as folder:
            path = Path(folder, "copy.lp")
            path.write_text("".join(f"{line}\n" for lines in self.sections.values() for line in lines))
            status = highs.readModel(str(path))
        if status == highspy.HighsStatus.kError or highs.getNumRow() != len(self.rows):
            advice = "Look for an infinite bound or side that no point can meet, and write bounds as 0 <= x <= 5."
            raise self.source.error(f"HiGHS cannot read it. {advice}", 0)
        return highs.getModel()


def _sparse(matrix: Any, rows: int, columns: int) -> sp.csr_array:
    """From a matrix that HiGHS holds by columns."""
    return sp.csc_array((matrix.value_, matrix.index_, matrix.start_), (rows, columns), dtype=float).tocsr()
