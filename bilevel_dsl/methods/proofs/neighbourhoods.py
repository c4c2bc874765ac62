"""Searches a MILP's tree, and in turns re-solves it exactly around the incumbent, a few followers at a time."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.expression import Array
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.methods.contract import Candidate, Context, Pause, Proposals
from bilevel_dsl.methods.proofs.tree import TOLERANCE, search_tree
from bilevel_dsl.methods.streaming import streamed
from bilevel_dsl.structure.blocks import components

# So many followers are freed at first. One more is after each neighbourhood that so many nodes and seconds settle.
_FREED, _NODES, _SECONDS = 2, 100, 1.0
# They take one turn in so many, and the tree has the others.
_EVERY = 4
# With fewer followers than this, the tree itself is the better search.
_FEWEST = 10
# The neighbourhoods rest after so many in a row bring nothing, until the incumbent changes.
_FRUITLESS = 12
# A point must be better by this share of the value.
_BETTER = 1e-5


def search_milp(
    context: Context, program: Program, decisions: Array, best_x: Callable[[], Array | None]
) -> Proposals[Solution]:
    """`decisions` are the places of the leader's variables, and `best_x` gives their values at the incumbent."""
    with (
        closing(search_tree(context, program, backend="highs")) as tree,
        closing(_around(context, program, decisions, best_x)) as around,
    ):
        turns = 0
        while True:
            try:
                proposal = next(tree)
            except StopIteration as end:
                answer: Solution = end.value
                return answer
            yield proposal
            turns += isinstance(proposal, Pause)
            is_their_turn = isinstance(proposal, Pause) and turns % _EVERY == 0
            while is_their_turn and not isinstance(other := next(around, Pause()), Pause):
                yield other


def _around(
    context: Context, program: Program, decisions: Array, best_x: Callable[[], Array | None]
) -> Proposals[None]:
    is_decision = np.isin(np.arange(program.size), decisions)
    matrix = abs(sp.csr_array(program.matrices().matrix))
    follower = components(matrix.multiply(~is_decision) > 0).of_variable
    is_choice = program.integer & ~is_decision
    followers = np.unique(follower[is_choice])
    if len(followers) < _FEWEST:
        return
    solver, random, best = Solver(program, "highs"), context.random(), context.best

    def solve(held: Array, values: Array, cutoff: float) -> Proposals[Solution]:
        lower, upper = (np.where(held, values, side) for side in program.bounds)
        settings: dict[str, Any] = {"bounds": (lower, upper), "cutoff": cutoff, "nodes": _NODES, "tolerance": TOLERANCE}
        return streamed(context, lambda _, deadline: solver.solve(**settings, **deadline.within(_SECONDS).settings))

    while True:
        value, x, values = best.value, best_x(), np.zeros(program.size)
        values[decisions] = 0.0 if x is None else x
        values = np.clip(values, *program.bounds)  # The program may cap a price that no one pays.
        centre = None if x is None else (yield from solve(is_decision, values, np.inf)).point
        freed, fruitless = _FREED, 0
        while centre is not None and fruitless < _FRUITLESS and best.value == value:
            held = is_choice & ~np.isin(follower, random.choice(followers, freed, replace=False))
            answer = yield from solve(held, np.round(centre), value - _BETTER * best.magnitude)
            if answer.point is not None and answer.value < value:
                yield Candidate(program.unpack(answer.point))
            freed = max(freed - 1, _FREED) if answer.outcome == Outcome.STOPPED else min(freed + 1, len(followers) // 3)
            fruitless += 1
        while best.value == value:
            yield Pause()
