"""Complete enumeration of a finite list of cases, in each of which the model is easy.

    optimum = the least, over the assignments a, of  min { F(x, y) : x agrees with a, y is optimal at x }.

The followers must see only bounded integers of x, so that an assignment decides their problems. An evaluator then finds
the inner minimum. In a worst-case problem the vertices of the uncertainty set take the assignments' place, and where x
is continuous the followers' vertices may. A case is skipped if a cheap bound shows that it cannot beat the incumbent.
"""

import math
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from bilevel_dsl.exact.assignments import Assignments, find_assignments
from bilevel_dsl.exact.driver import why_infeasible
from bilevel_dsl.exact.enumeration.evaluators import (
    Batch,
    Evaluator,
    OptimalFaceEvaluator,
    ZeroSumEvaluator,
    decides_all,
)
from bilevel_dsl.exact.enumeration.order import RANKED, promise
from bilevel_dsl.exact.enumeration.vertices import VertexEvaluator, Vertices, find_vertices
from bilevel_dsl.exact.tree import NONLINEAR_SHARE
from bilevel_dsl.ir.expression import Array
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.methods.batches import in_batches
from bilevel_dsl.methods.contract import Bound, Candidate, Context, Method, Pause, Proposals, Step
from bilevel_dsl.structure.discrete_choice import bilinear_terms
from bilevel_dsl.structure.monotone import find_monotone
from bilevel_dsl.structure.record import Kind, Structure

# Work is counted in a follower's variables times the cases. A core does about half a million a second.
_MOST_WORK = 3e7
# A solve's overhead is worth so many variables. A whole response is this much dearer, and a tree as much again.
_OVERHEAD, _DEARER = 150, 10
# A batch has at most about this much work, and no fewer batches than this are made.
_BATCH, _FEWEST_BATCHES = 3e5, 10
# While each case may change the order or the cutoff, a batch is no more than this share of the cases before it.
_BATCH_GROWTH = 0.125
# A case is skipped unless it may gain this share of the gap that is allowed.
_WORTHWHILE = 1e-3


def _cases(structure: Structure) -> Assignments | Vertices | str:
    assignments = find_assignments(structure)
    return (find_vertices(structure) or assignments) if isinstance(assignments, str) else assignments


def _evaluator_class(structure: Structure, cases: Assignments | Vertices) -> type[Evaluator]:
    """The cheapest that suits."""
    if isinstance(cases, Vertices):
        return VertexEvaluator
    is_whole = decides_all(structure, cases.entries)
    if is_whole and structure.zero_sum_weights is not None:
        return ZeroSumEvaluator if set(structure.kinds) == {Kind.LINEAR} else Evaluator
    if structure.not_constant_curvature("") or structure.form.semidefinite or (is_whole and structure.has_no_ties):
        return Evaluator
    return OptimalFaceEvaluator


def _work_each(structure: Structure, cases: Assignments | Vertices) -> float:
    size = sum(level.symbol.size + _OVERHEAD for level in structure.form.followers)
    kind = _evaluator_class(structure, cases)
    if kind is ZeroSumEvaluator:
        return size
    are_ties_rare = structure.is_convex or structure.zero_sum_weights is not None
    is_response_enough = kind is Evaluator and are_ties_rare and decides_all(structure, cases.entries)
    return size * (_DEARER if is_response_enough or kind is OptimalFaceEvaluator else _DEARER**2)


def _obstacle(structure: Structure) -> str | None:
    cases = _cases(structure)
    if isinstance(cases, str):
        return cases
    if structure.form.is_game:
        return "the followers depend on each other"
    # The overhead alone often settles it, which spares the analysis behind the choice of an evaluator.
    if cases.count * _OVERHEAD <= _MOST_WORK and cases.count * _work_each(structure, cases) <= _MOST_WORK:
        return None
    if isinstance(cases, Vertices):
        return f"the followers have {cases.count:.2g} vertices, too many to list"
    kind = "vertices" if structure.uncertainty_set else "integer points"
    return f"the leader's feasible set has up to {cases.count:.2g} {kind}, too many to list"


def _evaluate(evaluator: Evaluator, batch: tuple[Array, float, float], deadline: Deadline) -> Batch:
    return evaluator.evaluate(*batch, deadline)


def _run(context: Context) -> Proposals[None]:
    structure, best, listing = context.structure, context.best, _cases(context.structure)
    assert not isinstance(listing, str)
    cases, entries = listing.listed(), listing.entries
    if vertices := structure.uncertainty_set:
        cases = np.unique(Tape(vertices.x)({vertices.binaries.symbol: cases.T}).T, axis=0)
        entries = np.arange(vertices.x.size)
    evaluator = _evaluator_class(structure, listing)(context.workspace, entries)
    cheap_bounds, random = evaluator.cheap_bounds(cases, context.deadline), context.random()
    bounds, values = cheap_bounds.copy(), np.full(len(cases), np.nan)
    largest = max(int(min(_BATCH / _work_each(structure, listing), len(cases) / _FEWEST_BATCHES)), 1)
    drawn: list[Array] = []

    def batches() -> Iterator[tuple[Array, float, float]]:
        waiting = np.argsort(cheap_bounds, kind="stable")
        while True:
            gap, taken = context.options.gap_tolerance * best.magnitude, sum(map(len, drawn))
            waiting = waiting[cheap_bounds[waiting] < best.value - _WORTHWHILE * gap]
            if not len(waiting):
                return
            size = largest if isinstance(evaluator, ZeroSumEvaluator) else min(1 + int(_BATCH_GROWTH * taken), largest)
            places = np.arange(min(size, len(waiting)))
            if evaluator.shows_values and taken < RANKED:
                places = np.argsort(promise(cases, values, random)[waiting], kind="stable")[:size]
            drawn.append(waiting[places])
            waiting = np.delete(waiting, places)
            yield cases[drawn[-1]], best.value, NONLINEAR_SHARE * gap

    yield Step(f"{len(cases):,} {'vertices' if isinstance(listing, Vertices) else 'assignments'}")
    with closing(in_batches(context, _evaluate, evaluator, batches())) as results:
        for result in results:
            if isinstance(result, Pause):
                yield result
                continue
            number, batch = result
            bounds[drawn[number]] = np.maximum(bounds[drawn[number]], batch.bounds)
            values[drawn[number]] = batch.values
            if batch.best is not None:
                yield Candidate(evaluator.point(batch.best), exact=not context.followers.needs_polish)
            if bounds.min() < math.inf:
                is_done = ~np.isnan(values)
                needed = int((is_done | (cheap_bounds < best.value)).sum())
                yield Bound(float(bounds.min()), evaluator.program, done=is_done.sum() / needed)
    if bounds.min(initial=math.inf) < math.inf:
        yield Bound(float(bounds.min()), evaluator.program)
    elif not structure.uncertainty_set:
        yield Bound(math.inf, evaluator.program, why_infeasible(context))


def _goes_first(structure: Structure) -> bool:
    """Whether listing is likely to end sooner than any tree."""
    cases = _cases(structure)
    if isinstance(cases, str) or _obstacle(structure):
        return False
    if isinstance(cases, Vertices):
        is_bilinear = not (structure.not_discrete_choice or structure.coupling) and bilinear_terms(structure.form)
        is_linear = structure.nonlinear_conditions is None and structure.has_linear_equivalent
        return not (is_bilinear or is_linear)  # Either has an exact MILP.
    needed = cases.count * _work_each(structure, cases)
    if structure.form.has_integer_follower:
        # In a zero-sum game the high-point relaxation prunes nothing, so only a monotone follower's cuts do better.
        has_better_master = structure.not_discrete_choice is None or find_monotone(structure) is not None
        return structure.zero_sum_weights is not None and not has_better_master and needed <= _MOST_WORK / 10
    if structure.uncertainty_set and not all(structure.multiplier_bounds):
        return True
    has_exact_milp = all(structure.multiplier_bounds) and not structure.not_constant_curvature("")
    has_exact_milp = has_exact_milp or structure.not_discrete_choice is None
    return structure.form.has_integers and (needed <= _MOST_WORK / 100 or not has_exact_milp)


def _drawback(structure: Structure) -> str | None:
    is_needed = structure.form.has_integer_follower or _goes_first(structure)
    return None if is_needed else "a MILP is likely to end sooner than a list of all cases"


ENUMERATION = Method(
    "enumeration",
    "global",
    _obstacle,
    _run,
    title="enumeration",
    drawback=_drawback,
    goes_first=_goes_first,
    is_parallel=lambda _: True,
    bounds_late=True,
)
