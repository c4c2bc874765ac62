"""One branch-and-bound search of a master problem, whose points and bounds are proposed as they are found.

The incumbent's value, less a share of the gap tolerance, is the cutoff. Nodes above it are pruned unseen, so the bound
that holds for the model is the lesser of the tree's bound and the cutoff.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.expression import Array, Point, stack
from bilevel_dsl.ir.intervals import ranges
from bilevel_dsl.ir.lazy import Node, Separation
from bilevel_dsl.ir.program import Constraints, Program
from bilevel_dsl.ir.registry import Solver, for_tree
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.semidefinite import is_semidefinite
from bilevel_dsl.ir.tolerances import PROGRESS, TREE_FEASIBILITY
from bilevel_dsl.methods.contract import Bound, Candidate, Context, Proposals
from bilevel_dsl.methods.streaming import Emit, streamed
from bilevel_dsl.reformulations.parts import continuous

LINEAR = frozenset({"pairs", "integer"})
"""The features of a program whose relaxations are LPs."""

# The shares of the gap tolerance that a search may leave open. A linear one closes the rest at little cost.
_LINEAR_SHARE, NONLINEAR_SHARE = 1e-3, 0.4
# SCIP's arithmetic on nonlinear terms cannot be trusted with a point this far out.
_FAR_OUT = 1e8
# A bound counts if it is above the floor by this share of it.
_CLEARANCE = 1e-3


class Unsolved(Exception):
    """A sub-problem of a lazy-constraint callback was not solved, so the tree cannot go on."""


class LazyConstraints(Protocol):
    """A lazy-constraint callback: it enforces at the nodes what the master problem leaves out."""

    first_branches: Array
    """Marks the variables to branch on first."""
    own_cuts: bool
    """Whether the solver adds its own cutting planes too."""
    unproved: float
    """The least value that a node pruned without a proof may have held. No bound exceeds it."""

    def separate(self, node: Node, emit: Emit, deadline: Deadline) -> Separation: ...


def search_tree(
    context: Context,
    program: Program,
    *,
    needs: tuple[str, ...] = ("cutoff",),
    floor: float = -math.inf,
    propose: bool = True,
    candidate: Callable[[Point], Candidate] = Candidate,
    lazy: LazyConstraints | None = None,
    **settings: Any,
) -> Proposals[Solution]:
    """`program` relaxes the model, and its objective is flat below `floor`, which is negative.

    `needs` are features of the backend, besides the program's own. With `propose`, its points are proposed as they
    come, as `candidate` makes them. The answer's bound is -inf if it is not valid for the model.
    """
    backend = for_tree(program, *needs, *(["lazy"] if lazy else []))
    best, is_linear = context.best, program.features <= LINEAR
    slack = context.options.gap_tolerance * best.magnitude * (_LINEAR_SHARE if is_linear else NONLINEAR_SHARE)
    cutoff, reported, proposed = best.value - slack, -math.inf, np.zeros(0)

    def valid(bound: float) -> float:
        """The search has dropped all above the cutoff unseen. A cutoff that falls below the floor drops everything."""
        bound = min(bound, cutoff, lazy.unproved if lazy else math.inf)
        return bound if bound > floor * (1 - _CLEARANCE) else -math.inf

    def solve(emit: Emit, deadline: Deadline) -> Solution:
        def progress(_: float, bound: float) -> None:
            nonlocal reported
            if reported + PROGRESS * best.magnitude < valid(bound) < min(cutoff, best.value - slack):
                reported = valid(bound)
                emit(Bound(reported, program))

        def found(vector: Array) -> None:
            nonlocal proposed
            proposed = vector
            emit(candidate(program.unpack(vector)))

        def latest_cutoff() -> float:
            nonlocal cutoff
            cutoff = min(cutoff, best.value - slack)
            return cutoff

        hints: dict[str, Any] = {"cutoff": cutoff, "gap": slack, "progress": progress, "latest_cutoff": latest_cutoff}
        if propose:
            hints["found"] = found
        if lazy:
            hints |= {"lazy": partial(lazy.separate, emit=emit, deadline=deadline)}
            hints |= {"first_branches": lazy.first_branches, "own_cuts": lazy.own_cuts}
        try:
            return Solver(program, backend).solve(tolerance=TREE_FEASIBILITY, **hints, **settings, **deadline.settings)
        except Unsolved:
            return Solution(Outcome.STOPPED)

    # A callback shares the followers' solvers, so its tree cannot be left to stop on its own.
    answer = yield from streamed(context, solve, abandon=None if lazy else lambda: None)
    bound = valid(math.inf if answer.outcome == Outcome.INFEASIBLE else answer.bound)
    if not is_linear and answer.point is not None:
        point = program.unpack(answer.point)
        if any(np.abs(point.get(level.symbol, 0.0)).max(initial=0.0) > _FAR_OUT for level in context.form.levels):
            bound = -math.inf
    if answer.outcome == Outcome.STOPPED and answer.point is None:
        bound = max(bound, reported)
    if propose and answer.point is not None and not np.array_equal(answer.point, proposed):
        yield candidate(program.unpack(answer.point))
    if bound < math.inf:
        yield Bound(bound, program)
    return replace(answer, bound=bound)


def linear_relaxation(program: Program) -> Program:
    """Without integrality and without complementarity."""
    sides = Constraints("sides", -stack(side for pair in program.pairs for side in (pair.left, pair.right)))
    return continuous(replace(program, constraints=(*program.constraints, sides), pairs=()))


def is_bounded_below(program: Program, deadline: Deadline) -> bool:
    """Whether the root's relaxation is. Handed an unbounded LP, SCIP may drop the node and report an optimum."""
    if ranges(program.objective, {b.symbol: (b.lower, b.upper) for b in program.variables})[0][0] > -math.inf:
        return True
    relaxation = linear_relaxation(program)
    if "nonlinear" in relaxation.features or not is_semidefinite(relaxation.matrices().hessian):
        return False
    answer = Solver(relaxation, "clarabel" if relaxation.features else "highs").solve(**deadline.settings)
    return answer.outcome in (Outcome.SOLVED, Outcome.INFEASIBLE)
