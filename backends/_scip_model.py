"""Writes a program into a SCIP model: each column of its tape becomes a SCIP expression, and each row a constraint.

Complementarity constraints become SOS1 sets. Long factors get variables by the limits of `ir/factors.py`, but only
here, once the parameters have their values and the arguments' ranges are known.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import count, repeat
from typing import Any

import numpy as np
import pyscipopt as scip

from bilevel_dsl.ir import Program, Request
from bilevel_dsl.ir.expression import by_symbol
from bilevel_dsl.ir.factors import LONG_FACTOR, SMALL_COEFFICIENT
from bilevel_dsl.ir.intervals import column_ranges, row_ranges

from ._scip_formulas import PLAIN, STABLE, TAME, is_short

# A term that is no polynomial gets a variable if more rows than this hold it. Those rows are then linear to SCIP.
_SHARED_ROWS = 10


class Builder:
    """`variables` are the program's own. It raises TimeoutError once `should_stop`."""

    def __init__(
        self,
        model: Any,
        program: Program,
        request: Request,
        should_stop: Callable[[], bool],
        columns: Sequence[str] = (),
        rows: Sequence[str] = (),
    ) -> None:
        """`columns` and `rows` are names, for a file."""
        self._model, self._program, self._request, self._should_stop = model, program, request, should_stop
        described = zip(columns or repeat(""), *request.bounds, program.integer, strict=False)
        self.variables = [
            model.addVar(name, "I" if integer else "C", _limit(lower), _limit(upper))
            for name, lower, upper, integer in described
        ]
        self._row_names, self._numbers = rows or repeat(""), count()
        self._starts = list(zip(self.variables, request.start, strict=True))

    def build(self) -> None:
        program, request, tape = self._program, self._request, self._program.tape
        at_start = tape.columns(self._by_symbol(request.start))
        columns = self._columns(at_start)
        objective, *rows = (scip.Expr() + row for row in self._sums(tape.outputs, columns))
        value, *values = tape.outputs @ at_start
        low, high = request.row_bounds
        position = program.constraint_count
        for row, lower, upper, name in zip(rows[:position], low, high, self._row_names, strict=False):
            if np.isfinite(lower) or np.isfinite(upper):
                self._model.addCons(scip.ExprCons(row, lhs=_limit(lower), rhs=_limit(upper)), name)
        for block in program.cones:
            entries = [
                self._named(rows[position + i], values[position + i], 0.0 if signed else None)
                for i, signed in enumerate(block.signed)
            ]
            for i in range(block.count):
                of_cone = entries[i * block.dimension : (i + 1) * block.dimension]
                self._model.addCons(_cone(block, i, of_cone), self._name())
            position += len(entries)
        for left in range(position, position + program.pair_count):
            pair = (left, left + program.pair_count)
            sides = [self._named(rows[i], values[i], 0.0, _limit(high[i])) for i in pair]
            self._model.addConsSOS1(sides, name=self._name())
        self._set_objective(objective, value)
        if request.warm and np.isfinite([start for _, start in self._starts]).all():
            solution = self._model.createSol()
            for variable, start in self._starts:
                self._model.setSolVal(solution, variable, start)
            self._model.addSol(solution)

    def _by_symbol(self, entries: Any) -> dict[Any, Any]:
        """Something for each variable, and the parameters' values."""
        symbols = [*self._program.symbols, *self._program.parameters]
        return by_symbol(symbols, np.append(entries, self._request.parameters))

    def _columns(self, at_start: Any) -> list[Any]:
        """Each column of the tape, as a SCIP expression or a float."""
        tape = self._program.tape
        leaves = self._by_symbol(np.array([*self.variables, None], dtype=object)[:-1])
        columns: list[Any] = [1.0, *(entry for symbol in tape.symbols for entry in leaves[symbol])]
        lower, upper = map(self._by_symbol, self._request.bounds)
        ranges = column_ranges(tape, {symbol: (lower[symbol], upper[symbol]) for symbol in lower})
        uses = np.bincount(tape.outputs.indices, minlength=tape.width)
        for layer in tape.layers:
            sums = zip(*(self._sums(rows, columns) for rows in layer.arguments), strict=True)
            starts = np.column_stack([rows @ at_start[: layer.start] for rows in layer.arguments])
            sizes = np.abs([row_ranges(rows, ranges) for rows in layer.arguments]).max(axis=(0, 1))
            for arguments, start, size in zip(sums, starts, sizes, strict=True):
                term, column = self._term(layer, arguments, start, size), len(columns)
                is_shared = uses[column] > _SHARED_ROWS and isinstance(term, scip.scip.GenExpr)
                columns.append(self._named(term, at_start[column], None) if is_shared else term)
        return columns

    def _term(self, layer: Any, arguments: tuple[Any, ...], starts: Any, size: float) -> Any:
        if all(isinstance(argument, float) for argument in arguments):
            return float(layer.value(np.array(arguments)))
        # The rows of a quadratic form stay as they are, or SCIP could not see that it is convex.
        if not (layer.operation == "multiply" and any(map(is_short, arguments))):
            arguments = tuple(map(self._shortened, arguments, starts))
        if layer.operation in STABLE and not size <= TAME:
            return STABLE[layer.operation](self._parts, *arguments)
        return PLAIN[layer.operation](layer.exponent, *arguments)

    def _name(self) -> str:
        return f"aux_{next(self._numbers)}"

    def _named(self, row: Any, start: float, lower: float | None, upper: float | None = None) -> Any:
        """A variable equal to the row."""
        variable = self._model.addVar(self._name(), lb=lower, ub=upper)
        self._model.addCons(row - variable == 0, self._name())
        self._starts.append((variable, start))
        return variable

    def _shortened(self, row: Any, start: float) -> Any:
        """SCIP multiplies sums out, which squares a long one's length and a small coefficient's size."""
        if not isinstance(row, scip.Expr):
            return row
        is_uneven = len(row.terms) > 1 and any(
            len(term) and 0 < abs(a) < SMALL_COEFFICIENT for term, a in row.terms.items()
        )
        return self._named(row, start, None) if len(row.terms) > LONG_FACTOR or is_uneven else row

    def _parts(self, row: Any) -> tuple[Any, Any]:
        """They have no start, so the model then gets none."""
        above = self._named((abs(row) + row) / 2, np.nan, 0.0)
        return above, self._named(above - row, np.nan, 0.0)

    def _set_objective(self, objective: Any, start: float) -> None:
        if not (isinstance(objective, scip.Expr) and objective.degree() <= 1):
            epigraph = self._model.addVar(self._name(), lb=None)
            self._model.addCons(objective - epigraph <= 0, self._name())
            self._starts.append((epigraph, start))
            objective = epigraph
        self._model.setObjective(objective)

    def _sums(self, rows: Any, columns: list[Any]) -> Iterator[Any]:
        """Each sparse row as a SCIP expression, or as a float if it is constant."""
        for start, stop in zip(rows.indptr[:-1], rows.indptr[1:], strict=True):
            if self._should_stop():
                raise TimeoutError
            entries = zip(rows.indices[start:stop].tolist(), rows.data[start:stop].tolist(), strict=True)
            terms = [weight * columns[column] for column, weight in entries]
            yield float(sum(terms)) if all(isinstance(term, float) for term in terms) else scip.quicksum(terms)


def _cone(block: Any, index: int, entries: list[Any]) -> Any:
    if block.kind == "soc":
        return scip.sqrt(scip.quicksum(entry * entry for entry in entries[1:])) <= entries[0]
    a, b, c = entries
    if block.kind == "exp":
        # The shift keeps the boundary b = 0 of the cone inside the logarithms' domain.
        return a + b * scip.log(b + 1e-9) - b * scip.log(c + 1e-9) <= 0
    return abs(c) <= a ** float(block.alpha[index]) * b ** float(1 - block.alpha[index])


def _limit(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
