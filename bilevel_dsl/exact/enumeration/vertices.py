"""Enumeration of the followers' vertices: one program for each action, as in the principal-agent problem.

Each follower picks one option from each of its groups, at costs c(x) that may be any function of x. For each joint
choice v, the best x that induces it solves a single-level program:

    minimise  F(x, v)  subject to  the rows of all levels at (x, v),
                                   c_j(x) <= c_k(x)  for each chosen j and each open option k of its group.

The least of these is the optimum if some vertex is an optimistic response at each x. That holds if the followers'
variables are binary. It also holds if F is linear in the responses, and the leader's rows hold a response only through
the follower's objective, as a participation constraint does: all ties then meet such a row, or none.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bilevel_dsl.compiler.standard_form import Level, StandardForm
from bilevel_dsl.exact.enumeration.case_program import solve_case
from bilevel_dsl.exact.enumeration.evaluators import Evaluation, Evaluator
from bilevel_dsl.ir.calculus import gradient
from bilevel_dsl.ir.expression import Array, Point, by_symbol, join, stack
from bilevel_dsl.ir.intervals import column_ranges, row_ranges
from bilevel_dsl.ir.like_terms import proportion
from bilevel_dsl.ir.program import Constraints, Program
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.reformulations.parts import extended, high_point
from bilevel_dsl.structure.discrete_choice import Choice, recognise_choice
from bilevel_dsl.structure.record import Structure, fact


@dataclass(frozen=True)
class Vertices:
    """The followers' joint choices. A case is their variables side by side, and `entries` numbers those."""

    choices: tuple[Choice, ...]

    @cached_property
    def entries(self) -> Array:
        return np.arange(sum(len(choice.size) for choice in self.choices))

    @cached_property
    def _options(self) -> Array:
        """How many each group has. Abstaining is its last."""
        return join(np.bincount(choice.group) + choice.abstain for choice in self.choices).astype(int)

    @property
    def count(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.prod(self._options, dtype=float))

    def listed(self) -> Array:
        """A row for each vertex."""
        offsets = np.cumsum([0, *(len(choice.abstain) for choice in self.choices)])
        group = join(choice.group + offset for choice, offset in zip(self.choices, offsets, strict=False)).astype(int)
        order = np.argsort(group, kind="stable")
        place = (np.arange(len(group)) - np.searchsorted(group[order], group[order]))[np.argsort(order)]
        picks = np.indices(self._options.tolist()).reshape(len(self._options), -1)
        return (place == picks[group].T) * join(choice.size for choice in self.choices)


@fact
def find_vertices(structure: Structure) -> Vertices | None:
    """None unless all followers choose from simplices, and some vertex is an optimistic response at each x."""
    form, choices = structure.form, []
    if form.is_game or form.uses_multipliers or form.semidefinite:
        return None
    for level in form.followers:
        y = level.symbol
        # Only the feasible set is in question, so the objective is set aside.
        rows_alone = replace(level, objective=y.expression.sum())
        choice = (
            None
            if level.term_above(1, symbols=[y])
            else recognise_choice(rows_alone, form.leader, structure.analysis.boxes)
        )
        if not isinstance(choice, Choice):
            return None
        choices.append(replace(choice, cost=gradient(level.objective, y)))
    pairs = zip(form.followers, choices, strict=True)
    are_binary = all((level.variables.integer & (choice.size == 1)).all() for level, choice in pairs)
    return Vertices(tuple(choices)) if are_binary or _is_best_tie_a_vertex(form) else None


def _is_best_tie_a_vertex(form: StandardForm) -> bool:
    leader, responses = form.leader, [level.symbol for level in form.followers]
    if leader.term_above(1, symbols=responses) or any(
        Tape(c.expression).degrees(responses).any() for c in leader.cones
    ):
        return False
    rows = stack([leader.inequalities, leader.equalities])
    return all(
        proportion(rows[row : row + 1], level.objective, [level.symbol]) is not None
        for level in form.followers
        for row in np.flatnonzero(Tape(rows).degrees([level.symbol]))
    )


def _preferences(level: Level, choice: Choice) -> Constraints:
    """What each group pays is at most the cost of any open option, and at most zero if it may abstain."""
    paid = (choice.cost * level.symbol.expression).scatter(choice.group, len(choice.abstain))
    regrets = choice.gates * (paid[choice.group] - choice.cost * choice.size)
    return Constraints(f"{level.name}'s preferences", stack([regrets, paid[choice.abstain]]))


class VertexEvaluator(Evaluator):
    """Solves the leader's problem for one vertex, with the best value so far as the cutoff."""

    shows_values = False

    @cached_property
    def _inducing(self) -> Program:
        """With the responses still as variables."""
        form, vertices = self.workspace.structure.form, find_vertices(self.workspace.structure)
        assert vertices is not None
        return extended(high_point(form), list(map(_preferences, form.followers, vertices.choices)))

    def _responses(self, vertices: Array) -> Point:
        return by_symbol([level.symbol for level in self.workspace.form.followers], vertices)

    def cheap_bounds(self, cases: Array, deadline: Deadline) -> Array:
        """The least of F(x, v) over the box of x, by interval arithmetic."""
        leader = self.workspace.structure.form.leader
        low, high = self.workspace.analysis.boxes[leader.symbol]
        boxes = {y: (v, v) for y, v in self._responses(cases.T).items()} | {
            leader.symbol: (low[:, None], high[:, None])
        }
        tape = Tape(leader.objective)
        return row_ranges(tape.outputs, column_ranges(tape, boxes, (len(cases),)))[0][0]

    def _evaluate(self, case: Array, cutoff: float, gap: float, deadline: Deadline) -> Evaluation:
        responses, boxes = self._responses(case), self.workspace.analysis.boxes
        cutoff = cutoff - gap if cutoff < math.inf else cutoff
        bound, found = solve_case(self._inducing.substitute(responses), boxes, gap, deadline, cutoff)
        return bound, found and self._origin | responses | found
