"""The cheapest points there are: the followers' responses at three guesses for x.

These are the user's x, the centre of the leader's box, and the optimum of the high-point relaxation, in which the
leader chooses y as well, under the constraints of all levels.
"""

import numpy as np

from bilevel_dsl.heuristics.high_point import search_high_point, solve_high_point
from bilevel_dsl.heuristics.starts import first_start, nearest_feasible
from bilevel_dsl.ir.tolerances import FAR
from bilevel_dsl.methods.contract import Candidate, Context, Method, Pause, Proposals, no_reason
from bilevel_dsl.structure.record import FEW_COMPLEMENTARITIES


def _run(context: Context) -> Proposals[None]:
    """Where responses are unique, descent looks at the centre itself, and has a time slice to find a first point.

    The high point of a nonlinear model is dear, and that of a zero-sum one misleads, so those are a last resort.
    With integers they only wait for the other methods' first slices, since few plans may have a response.
    """
    yield Candidate(first_start(context), exact=True, ties=_are_ties_cheap(context))
    is_left_to_descent = context.structure.has_unique_responses and not context.form.has_integers
    if is_left_to_descent and not context.best.incumbent:
        yield Pause()
    if is_left_to_descent and context.best.incumbent:
        return
    yield from _centre(context)
    if context.form.semidefinite:
        return
    is_informative = context.structure.linear is not None and context.structure.zero_sum_weights is None
    is_urgent = is_informative or not context.best.incumbent
    if context.form.has_integers:
        if not is_urgent:
            yield Pause()
        yield from search_high_point(context)
    elif is_urgent:
        yield from solve_high_point(context)


def _are_ties_cheap(context: Context) -> bool:
    """Among the ties of many nonlinear rows, a choice takes longer than a whole descent."""
    return context.structure.complementarity_count <= FEW_COMPLEMENTARITIES


def _centre(context: Context) -> Proposals[None]:
    """The middle of the box, or the nearest point to it at which all levels' constraints hold."""
    x = context.form.leader.symbol
    low, high = context.workspace.analysis.boxes[x]
    is_closed = (low > -FAR) & (high < FAR)
    middle = np.where(is_closed, (np.maximum(low, -FAR) + np.minimum(high, FAR)) / 2, np.clip(1.0, low, high))
    centre = context.followers.admissible({x: middle})
    yield Candidate(centre, ties=_are_ties_cheap(context))
    if not (context.best.incumbent or context.form.has_integers) and (moved := nearest_feasible(context, centre)):
        yield Candidate(moved)


FIRST_POINTS = Method("first points", "start", no_reason, _run, title="first points")
