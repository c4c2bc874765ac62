"""Reads the AUX file, which says what is the follower's: by index, by name, in either hybrid, or as interdiction."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.errors import BilevelWarning, unknown
from bilevel_dsl.formats.instance import Instance, LinearProgram
from bilevel_dsl.formats.mps import SENSES
from bilevel_dsl.formats.text import Source, quoted, rejoined, with_spaces, without_colon
from bilevel_dsl.ir.expression import Array

INTERDICTED = "interdict_"
"""Begins the names of the columns and rows that interdiction adds."""

# Each keyword that takes one value, and the list that it adds to.
_KEYS = {key: key for key in ("N", "M", "LC", "LR", "LO", "OS", "IC", "IB")}
_KEYS |= {"@NUMVARS": "N", "@NUMCONSTRS": "M", "@OBJSENSE": "OS"}
_SECTIONS = {"@VARSBEGIN": "@VARSEND", "@CONSTRSBEGIN": "@CONSTRSEND", "@CONSTSBEGIN": "@CONSTSEND"}
_REMARKS = ("@NAME", "@MPS", "@LP")
_ALL = (*_KEYS, *_SECTIONS, *_SECTIONS.values(), *_REMARKS)
_MARKED = {word for word in _ALL if word.startswith("@")}


class Token(NamedTuple):
    text: str
    line: int


def read_auxiliary(source: Source, program: LinearProgram) -> Instance:
    return _Reader(source, with_spaces([*program.columns, *program.rows])).instance(program)


class _Reader:
    def __init__(self, source: Source, spaced: dict[tuple[str, ...], str]) -> None:
        self.source, self.spaced = source, spaced
        self.found: dict[str, list[Token]] = {key: [] for key in _KEYS.values()}
        self.named = False
        self.strays: list[Token] = []
        self.tokens = self.scan()[::-1]
        while self.tokens:
            self.statement(self.tokens.pop())

    def scan(self) -> list[Token]:
        """All tokens, without comments and without the remarks, whose values are whole lines."""
        tokens, in_remark = [], False
        for fields in self.source.records():
            if fields[0].startswith("#") and not in_remark and (len(fields[0]) == 1 or len(fields) > 2):
                continue
            fields = without_colon(fields, _MARKED)
            word = fields[0].upper()
            if word not in _REMARKS and (not in_remark or word.startswith("@")):
                tokens += [Token(field, self.source.line) for field in rejoined(fields, self.spaced)]
            in_remark = word in _REMARKS and len(fields) == 1
        return tokens

    def statement(self, token: Token) -> None:
        word = token.text.upper().removesuffix(":") or ":"
        if word in _KEYS:
            if not self.tokens or self.tokens[-1].text.startswith("@"):
                raise self.source.error(f"{word} has no value.", token.line)
            self.found[_KEYS[word]].append(self.tokens.pop())
        elif word in _SECTIONS:
            self.section(word, token.line)
        elif word.startswith("#"):
            while self.tokens and self.tokens[-1].line == token.line:
                self.tokens.pop()
        elif word[0] in "0123456789+-.":
            self.strays.append(token)  # Refused below, with any wrong count that it explains.
        else:
            raise self.source.error(unknown("keyword", token.text[:40], _ALL), token.line)

    def section(self, word: str, line: int) -> None:
        """Read by its count, as MibS does, since one hybrid has no END markers."""
        is_columns, self.named = word == "@VARSBEGIN", True
        count = self.count("N" if is_columns else "M", line)
        items: list[Token] = []
        while self.tokens and len(items) < count * (1 + is_columns) and self.tokens[-1].text.upper() not in _MARKED:
            items.append(self.tokens.pop())
        if len(items) < count * (1 + is_columns):
            raise self.source.error(
                f"{word} should list {count} entries, but has {len(items) // (1 + is_columns)}.", line
            )
        if is_columns:
            self.found["LC"] += items[::2]
            self.found["LO"] += items[1::2]
        else:
            self.found["LR"] += items
        following = self.tokens[-1].text.upper() if self.tokens else "@"
        if following in ((_SECTIONS[word],) if is_columns else ("@CONSTRSEND", "@CONSTSEND")):
            self.tokens.pop()
        elif following[0] not in "@#" and following not in _KEYS:
            raise self.source.error(
                f"{word} lists more than the {count} entries that were announced.", self.tokens[-1].line
            )

    def single(self, key: str) -> Token | None:
        if len(self.found[key]) > 1:
            raise self.source.error(f"{key} is given twice.", self.found[key][1].line)
        return self.found[key][0] if self.found[key] else None

    def count(self, key: str, line: int | None = None) -> int:
        token, what = self.single(key), "columns (N or @NUMVARS)" if key == "N" else "rows (M or @NUMCONSTRS)"
        if token is None:
            raise self.source.error(
                f"the number of the follower's {what} is missing; it must come before the lists.", line
            )
        if not _is_index(token.text) or (key == "N" and int(token.text) == 0):
            raise self.source.error(f"{quoted(token.text)} cannot be the number of the follower's {what}.", token.line)
        return int(token.text)

    def listed(self, key: str, counter: str) -> list[Token]:
        if len(self.found[key]) != self.count(counter):
            cause = f"{counter} is {self.count(counter)}, but there are {len(self.found[key])} {key} entries."
            cause += "".join(
                f" Line {stray.line} has a stray value, {quoted(stray.text)}." for stray in self.strays[:1]
            )
            raise self.source.error(cause, self.found[counter][0].line)
        return self.found[key]

    def numbers(self, tokens: list[Token]) -> Array:
        return np.array([self.source.number(token.text, line=token.line) for token in tokens])

    def instance(self, program: LinearProgram) -> Instance:
        columns, rows, cost = self.listed("LC", "N"), self.listed("LR", "M"), self.numbers(self.listed("LO", "N"))
        for stray in self.strays:
            raise self.source.error(f"the value {quoted(stray.text)} has no keyword before it.", stray.line)
        is_ordered = program.is_ordered
        if self.found["IC"] or self.found["IB"]:
            program = self.interdiction(program)
        # Nothing announces the hybrid with names after LC and LR. Whole numbers are indices, as they are to MibS.
        named = self.named or not all(_is_index(token.text.removeprefix("-")) for token in columns + rows)
        places = self.places(columns, program.columns, "column", named), self.places(rows, program.rows, "row", named)
        if not is_ordered and (not named or self.found["IC"]):
            listed = ", ".join(quoted(program.columns[column]) for column in places[0][:5]) + ", ..." * (len(cost) > 5)
            message = (
                f"{self.source.path} goes by the order of the columns, which an LP file does not declare. Counted by "
                f"first mention, the follower's are {listed}. To be sure, list them by name or use an MPS file."
            )
            warnings.warn(message, BilevelWarning, stacklevel=5)
        return Instance(program, *places, cost, self.maximises())

    def maximises(self) -> bool:
        token = self.single("OS")
        if token is None or token.text.upper() in SENSES:
            return token is not None and SENSES[token.text.upper()]
        (value,) = self.numbers([token])
        if abs(value) != 1:
            raise self.source.error(f"the sense must be 1 or MIN, or -1 or MAX, not {quoted(token.text)}.", token.line)
        return bool(value < 0)

    def places(self, tokens: list[Token], names: list[str], kind: str, named: bool) -> Array:
        index, seen = {name: position for position, name in enumerate(names)}, {}
        for token in tokens:
            position = index.get(token.text, -1) if named else int(token.text)
            if named and position < 0:
                raise self.source.error(f"the model has no {kind} named {quoted(token.text)}.", token.line)
            if not 0 <= position < len(names):
                note = " and do not count the objective row" * (kind == "row")
                cause = f"there is no {kind} {position}: the model has {len(names)}, and indices start at 0{note}."
                raise self.source.error(cause, token.line)
            if position in seen:
                raise self.source.error(f"the {kind} {quoted(token.text)} is listed twice.", token.line)
            seen[position] = token
        return np.array(list(seen), dtype=int)

    def interdiction(self, program: LinearProgram) -> LinearProgram:
        """Adds a binary x for each y, a budget row, and the rows y + u x <= u. The leader opposes the MPS objective."""
        costs, budget, size = self.numbers(self.listed("IC", "N")), self.single("IB"), len(program.columns)
        if budget is None or len(costs) != size:
            cause = (
                "IC needs a budget, IB." if budget is None else f"the model has {size} columns, but N is {len(costs)}."
            )
            raise self.source.error(cause, self.found["IC"][0].line)
        if program.hessian is not None:
            raise self.source.error("interdiction takes a linear objective, and the model's is quadratic.", budget.line)
        if not np.isfinite(program.upper).all():
            name = quoted(program.columns[int(np.argmax(program.upper))])
            raise self.source.error(f"the column {name} needs a finite upper bound to be interdicted.", budget.line)
        blocks = [
            [sp.csr_array(costs[None]), None],
            [None, program.matrix],
            [sp.diags_array(program.upper), sp.eye_array(size)],
        ]
        prefix = INTERDICTED
        while any(name.startswith(prefix) for name in program.columns + program.rows):
            prefix += "_"
        added = [prefix + name for name in program.columns]
        return LinearProgram(
            name=program.name,
            columns=added + program.columns,
            rows=[prefix, *program.rows, *added],
            matrix=sp.block_array(blocks, format="csr"),
            low=np.concatenate([[-np.inf], program.low, np.full(size, -np.inf)]),
            high=np.concatenate([self.numbers([budget]), program.high, program.upper]),
            lower=np.concatenate([np.zeros(size), program.lower]),
            upper=np.concatenate([np.ones(size), program.upper]),
            integer=np.concatenate([np.ones(size, dtype=bool), program.integer]),
            cost=np.concatenate([np.zeros(size), -program.cost]),
            constant=-program.constant + 0.0,
            maximise=program.maximise,
        )


def _is_index(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 19
