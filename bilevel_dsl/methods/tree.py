"""One branch-and-bound search of a relaxation, whose points and bounds are proposed as they are found."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.ir.expression import Array
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.methods.contract import Bound, Candidate, Context, Proposals
from bilevel_dsl.methods.streaming import Emit, streamed

TOLERANCE = 1e-7
"""Of the tree's rows. SCIP's LP solver cannot hold a tighter one when it gets into trouble."""

LINEAR = frozenset({"pairs", "integer"})
"""The features of a program whose relaxations are LPs."""

# The shares of the gap tolerance that a search may leave open. A linear one closes the rest at little cost.
_LINEAR_SHARE, _NONLINEAR_SHARE = 1e-3, 0.4
# A bound is proposed again once it has risen by this share of the value.
_NEWS = 1e-5
# SCIP's arithmetic on nonlinear terms cannot be trusted with a point this far out.
_FAR_OUT = 1e8
# A bound counts if it is above the floor by this share of it.
_CLEARANCE = 1e-3


def search_tree(
    context: Context,
    program: Program,
    *,
    backend: str = "scip",
    floor: float = -math.inf,
    propose: bool = True,
    **settings: Any,
) -> Proposals[Solution]:
    """`program` relaxes the model, and its objective is flat below `floor`, which is negative.

    With `propose`, its points are proposed as they come. The answer's bound is -inf if it is not valid for the model.
    """
    best, is_linear = context.best, program.features <= LINEAR
    slack = context.options.gap_tolerance * best.magnitude * (_LINEAR_SHARE if is_linear else _NONLINEAR_SHARE)
    cutoff, reported = best.value - slack, -math.inf

    def valid(bound: float) -> float:
        """The search has dropped all above the cutoff unseen."""
        return min(bound, cutoff) if bound > floor * (1 - _CLEARANCE) else -math.inf

    def solve(emit: Emit, deadline: Deadline) -> Solution:
        def progress(_: float, bound: float) -> None:
            nonlocal reported
            if reported + _NEWS * best.magnitude < valid(bound) < min(cutoff, best.value - slack):
                reported = valid(bound)
                emit(Bound(reported, program))

        def found(vector: Array) -> None:
            emit(Candidate(program.unpack(vector)))

        def tighter() -> float:
            nonlocal cutoff
            cutoff = min(cutoff, best.value - slack)
            return cutoff

        hints = {"cutoff": cutoff, "gap": slack, "progress": progress, "latest_cutoff": tighter}
        hints |= {"found": found} if propose else {}
        return Solver(program, backend).solve(tolerance=TOLERANCE, **hints, **settings, **deadline.settings)

    answer = yield from streamed(context, solve, abandon=lambda: None)  # No other work shares this solver.
    bound = cutoff if answer.outcome == Outcome.INFEASIBLE else valid(answer.bound)
    if not is_linear and answer.point is not None:
        point = program.unpack(answer.point)
        if any(np.abs(point.get(level.symbol, 0.0)).max(initial=0.0) > _FAR_OUT for level in context.form.levels):
            bound = -math.inf
    if answer.outcome == Outcome.STOPPED and answer.point is None:
        bound = max(bound, reported)
    if propose and answer.point is not None:
        yield Candidate(program.unpack(answer.point))
    if bound < math.inf:
        yield Bound(bound, program)
    return replace(answer, bound=bound)
