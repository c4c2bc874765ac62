"""Judges bounds. One counts only if the solver saw the program that we wrote, and no verified point contradicts it."""

import math

from bilevel_dsl.ir.conditioning import TREE_EPSILON, defect
from bilevel_dsl.ir.intervals import Boxes
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.registry import coefficient_range
from bilevel_dsl.ir.tolerances import HUGE

_CONTRADICTED = "a proof's bound contradicts a verified point, so it is discarded; tighter bounds may help"


def flaw(program: Program, boxes: Boxes, is_empty: bool) -> str | None:
    """Names a term that the solver of a tree would not see as it is. `is_empty` says that the tree found no point."""
    smallest, largest = coefficient_range()
    return defect(program, boxes, max(TREE_EPSILON, smallest), is_empty, min(HUGE, largest))


class Bounds:
    """The latest bound from each relaxation of the model. An infinite one says that the model is infeasible."""

    def __init__(self, boxes: Boxes) -> None:
        self._boxes = boxes
        self._standing: dict[Program | None, float] = {}
        self._refused: dict[Program | None, str] = {}

    @property
    def best(self) -> float:
        return max(self._standing.values(), default=-math.inf)

    @property
    def refusals(self) -> list[str]:
        return list(self._refused.values())

    def refusal(self, source: Program | None) -> str | None:
        """Why nothing from this relaxation counts, if that is so."""
        return self._refused.get(source)

    def add(self, value: float, source: Program | None) -> None:
        """`source` is the program that was solved, or None for a bound that follows from the model's structure."""
        is_new = source not in self._standing and source not in self._refused
        is_empty = value == math.inf
        if source and (is_new or is_empty) and (why := flaw(source, self._boxes, is_empty)):
            self._standing.pop(source, None)
            self._refused[source] = f"no bound can be trusted, since {why}"
        if source not in self._refused and not math.isnan(value):
            self._standing[source] = value

    def discard_above(self, level: float) -> None:
        """A verified point lies below this level, so a solve that put the optimum above it went wrong."""
        for source, value in list(self._standing.items()):
            if value > level:
                del self._standing[source]
                self._refused[source] = _CONTRADICTED
