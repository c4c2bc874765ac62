"""Hypergradient descent: minimises phi(x) = F(x, y(x)), where y(x) is the followers' response, by its gradient

    grad phi = grad_x F + (dy/dx)' grad_y F,

with dy/dx from implicit differentiation of their KKT conditions. The followers must be convex and x continuous. Even
so, phi is not convex, and is nondifferentiable where their active set changes. So the method scans the leader's box,
descends from the best points, and restarts elsewhere. A single variable is also refined without derivatives.
Where the response jumps, `continuation.py` descends along a smoothed one.

Source: Lorraine, Vicol and Duvenaud, "Optimizing millions of hyperparameters by implicit differentiation", 2020.
"""

import math

import numpy as np

from bilevel_dsl.heuristics.hypergradient.continuation import continuation
from bilevel_dsl.heuristics.hypergradient.local_optimisers import LocalOptimisers, Trial
from bilevel_dsl.heuristics.starts import first_start, nearest_feasible
from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tolerances import PROGRESS
from bilevel_dsl.methods.contract import Candidate, Context, Method, Pause, Proposals, Step, needs_continuous, no_reason
from bilevel_dsl.methods.face_walk import optimise_on_face
from bilevel_dsl.methods.streaming import Emit, streamed
from bilevel_dsl.structure.record import FEW_COMPLEMENTARITIES, FEW_VARIABLES, Structure
from bilevel_dsl.verification.claims import Incumbent

# One variable is scanned at so many points, first coarsely and then finely, and so many local minima are refined.
# A scan goes outwards from the start, until the value has risen so many times in a row.
_LINE_SCANS = ((7, 1, 2), (19, 3, math.inf))
# More variables are first scanned all together, at these shares of their ranges, by decades or evenly.
_DIAGONAL = ((0.3, True), (0.55, True), (0.8, True), (0.7, False))
# With few variables, the box is scanned at so many points for each.
_POINTS_EACH = 8
# The method ends after so many starts in a row without progress. Under a limit, and with too many variables to scan,
# it makes as many again for each local minimum that it has seen, since the more there are, the more remain unseen.
_FRUITLESS_STARTS = 3
# Descents whose values agree to this share have ended in the same minimum.
_SAME_MINIMUM = 1e-4
# With more variables, a new start lies at about this distance from the best point, in each coordinate.
_JUMP = 1.0
# A start from which nothing moves shows nothing, so up to this many of those are not counted as fruitless.
_FLAT_STARTS = 100
# The slope vanishes at a minimum too, so flatness is judged this far beside it.
_BESIDE = 1e-3
# A fruitless descent from a plateau counts as so many of them. This share of them moves all flat variables at once.
_FLAT_DESCENT, _ALL_FLAT = 15, 0.2
# So many time slices are spent waiting for another method to find a better point.
_WAITED_SLICES = 200


def _obstacle(structure: Structure) -> str | None:
    if integers := needs_continuous(structure):
        return integers
    for level, proof in zip(structure.form.followers, structure.analysis.proofs, strict=True):
        if not proof.convex:
            return f"{level.title} is not proved convex, so its response may jump"
    return None


def _mixed_obstacle(structure: Structure) -> str | None:
    leader = structure.form.leader
    count = leader.variables.integer.sum()
    if not 0 < count < leader.visible:
        return "the leader does not have both integer and continuous variables"
    return structure.possible_ties


def _follow(context: Context, known: Incumbent | None) -> Proposals[None]:
    """Descends in the continuous variables from each best point that another method finds."""
    for _ in range(_WAITED_SLICES):
        best = context.best.incumbent
        if best and (known is None or _is_below(best.value, known.value)):
            yield from _descend_from(context, best)
            known = context.best.incumbent
        yield Pause()


def _descend_from(context: Context, best: Incumbent) -> Proposals[None]:
    def work(emit: Emit, deadline: Deadline) -> None:
        local = LocalOptimisers(context, emit, deadline, best.point)
        _refine(local, local.trial_at(best.point))
        local.propose()

    yield from streamed(context, work)


def _refine_best(context: Context) -> Proposals[None]:
    """Takes the best point to a local minimum: along the response if that is unique, and then on its face."""
    form = context.form
    has_continuous = form.leader.variables.integer.sum() < form.leader.visible
    if context.best.incumbent and has_continuous and context.structure.has_unique_responses:
        yield from _descend_from(context, context.best.incumbent)
    if context.best.incumbent and not (form.has_integer_follower or form.semidefinite):
        yield from optimise_on_face(context, context.best.incumbent.point)


def _run(context: Context) -> Proposals[str | None]:
    start = context.followers.admissible(first_start(context))
    if _can_be_smoothed(context.structure):
        yield from continuation(context, start)
        if context.options.method == "auto" and not _is_scanned(context.structure):
            return None
    reason = yield from streamed(context, lambda emit, deadline: _descend(context, start, emit, deadline))
    if context.form.leader.visible:
        yield from _follow(context, context.best.incumbent)
    return reason


def _descend(context: Context, start: Point, emit: Emit, deadline: Deadline) -> str | None:
    local, leader = LocalOptimisers(context, emit, deadline, start), context.form.leader
    first = local.trial_at(start)
    if first.evaluation is None and (moved := nearest_feasible(context, start)):
        first = local.trial_at(moved)
    if leader.visible == 1:
        _along_the_line(local, first)
    elif leader.visible:
        _refine(local, min([first, *_along_the_diagonal(local)], key=lambda trial: trial.merit))
        emit(Step("first descent"))
        emit(Pause())
        _restart(context, local, deadline)
    local.propose()
    if local.best.evaluation and not context.best.incumbent:  # A tie may meet the rows that this response misses.
        emit(Candidate(local.best.evaluation.point))
    emit(Step("descent ended"))
    if local.best.merit == math.inf:
        return "the followers have no response at any x that descent tried; give x a .value at which they have one"
    return None


def _along_the_diagonal(local: LocalOptimisers) -> list[Trial]:
    """Upwards from a start below it, so that each response is near the last. Zero is decades away, so not from there.

    With many variables, the scan ends where the slope says that the value would rise. It meets no equation.
    """
    trials: list[Trial] = []
    if local.has_equations and len(local.best.z) > FEW_VARIABLES and local.best.evaluation:
        return trials
    places = sorted((local.coordinates.spread(*place) for place in _DIAGONAL), key=np.sum)
    is_upwards = local.best.z.sum() < places[0].sum() and not local.coordinates.from_zero.any()
    for z in places if is_upwards else reversed(places):
        if len(z) > FEW_VARIABLES and trials and local.rises_towards(trials[-1], z):
            break
        trials.append(local.trial(z))
    return trials


def _along_the_line(local: LocalOptimisers, first: Trial) -> None:
    scanned, refined = {first.z[0]: first}, set()
    for count, most, patience in _LINE_SCANS:
        shares = np.linspace(0, 1, count)
        places = np.unique([local.coordinates.spread(share, way) for share in shares for way in (False, True)])
        for outwards in (places[places > first.z[0]], places[places < first.z[0]][::-1]):
            last, rises = first, 0
            for z in outwards:
                if rises >= patience:
                    break
                scanned[z] = trial = scanned.get(z) or local.trial(np.array([z]))
                last, rises = trial, rises + 1 if last.merit < trial.merit < math.inf else 0
        line = [scanned[z] for z in sorted(scanned)]
        triples = zip([line[0], *line], line, [*line[1:], line[-1]], strict=False)
        brackets = [three for three in triples if three[1].merit <= min(three[0].merit, three[2].merit, 1e300)]
        for low, middle, high in sorted(brackets, key=lambda three: three[1].merit)[:most]:
            if middle.z[0] not in refined:
                end = local.quasi_newton(local.brent(low, middle, high))
                scanned[end.z[0]] = end
                refined.add(end.z[0])


def _refine(local: LocalOptimisers, start: Trial) -> Trial:
    """A quasi-Newton method that stops at a nondifferentiable point often goes on when its memory is cleared."""
    if len(start.z) > FEW_VARIABLES:
        start = local.gauss_newton(start)
    while True:
        end = local.quasi_newton(start)
        if end is not local.best or local.is_stationary(end) or not _is_below(end.merit, start.merit):
            return end
        start = end


def _is_below(value: float, other: float) -> bool:
    return value < other - PROGRESS * abs(value)


def _restart(context: Context, local: LocalOptimisers, deadline: Deadline) -> None:
    """Looks for other local minima: from a scan of the box if there are few variables, and else near the best point."""
    size, coordinates, scanned, random = len(local.best.z), local.coordinates, [], context.random()
    if size <= FEW_VARIABLES:
        # A Latin hypercube: each variable's range is cut in slices, and each slice is visited once.
        count = _POINTS_EACH * size
        slices = random.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
        shares = (slices + random.random((count, size))) / count
        scanned = [local.trial(coordinates.spread(row, geometric=n % 2 == 0)) for n, row in enumerate(shares)]
        scanned.sort(key=lambda trial: -trial.merit)
    fruitless = flat_starts = 0
    minima, known = [local.best.merit], context.best.incumbent
    is_patient = context.deadline.remaining < math.inf and context.structure.has_unique_responses and not scanned
    while fruitless < _FRUITLESS_STARTS * (len(minima) + is_patient) and not deadline.passed:
        if is_patient and (best := context.best.incumbent) and best is not known:
            if _is_below(best.value, local.best.merit):  # Another method has found it.
                _refine(local, local.trial_at(best.point))
            known = context.best.incumbent
        before, elsewhere = local.best, coordinates.spread(random.random(size), geometric=random.random() < 0.5)
        moved = np.zeros(size, dtype=bool)
        if before.evaluation and not scanned:
            moved = local.flat_coordinates(local.trial(before.z + _BESIDE * random.normal(size=size)))
        leaves_plateau = moved.any() and flat_starts < _FLAT_STARTS
        if leaves_plateau:  # Only what is flat goes elsewhere: all of it, or one variable, which spoils no other.
            moved &= (np.arange(size) == random.choice(np.flatnonzero(moved))) | (random.random() < _ALL_FLAT)
            start = local.trial(np.where(moved, elsewhere, before.z))
        elif scanned:
            start = scanned.pop()
        elif before.evaluation is None or fruitless % 2:
            start = local.trial(elsewhere)
        elif fruitless < _FRUITLESS_STARTS:
            start = local.trial(before.z + _JUMP * random.normal(size=size))
        else:  # Jumps fall back into the same minimum, so from one to all variables are mirrored in their ranges.
            moved = random.permutation(size) < size ** random.random()
            start = local.trial(np.where(moved, coordinates.mirrored(before.z), before.z))
        if flat_starts < _FLAT_STARTS and local.flat_coordinates(start)[moved | (not leaves_plateau)].all():
            flat_starts += 1
            continue
        end = _refine(local, start)
        if is_patient and not np.isclose(end.merit, minima, rtol=_SAME_MINIMUM, atol=0).any():
            minima.append(end.merit)
        if _is_below(local.best.merit, before.merit):
            fruitless = flat_starts = 0
        elif leaves_plateau:
            flat_starts += _FLAT_DESCENT
        else:
            fruitless += 1


def _can_be_smoothed(structure: Structure) -> bool:
    """With few decisions, a scan of the box sees more than a slope does."""
    form = structure.form
    return not (structure.has_unique_responses or form.semidefinite) and form.leader.visible > FEW_VARIABLES


def is_smoothed(structure: Structure) -> bool:
    """Whether `auto` descends along the central path."""
    return _can_be_smoothed(structure) and DESCENT.why_not(structure) is None


def _is_staircase(structure: Structure) -> bool:
    """Whether x moves only the followers' costs, and the leader gains from that only when their choice changes.

    A search within a face then has nothing to climb. It has where the leader earns prices or multipliers.
    """
    form, tape = structure.form, structure.form.leader.tape
    in_x, in_y = (tape.column_degrees(tape.mask(s)) > 0 for s in ([form.leader.symbol], form.response_symbols))
    return not (structure.moves_rows or form.uses_multipliers or (in_x & in_y & form.leader.used).any())


def _is_scanned(structure: Structure) -> bool:
    """Where responses jump, exact descent scans the box. That pays only where the alternatives are slow or absent."""
    has_few_decisions = 0 < structure.form.leader.visible <= FEW_VARIABLES
    is_relaxation_slow = structure.complementarity_count > FEW_COMPLEMENTARITIES
    has_no_faces = structure.nonlinear_conditions is not None
    return (has_few_decisions and structure.is_large) or (is_relaxation_slow and has_no_faces)


def _drawback(structure: Structure) -> str | None:
    """Where responses jump, descent runs as a scan, or on a staircase that is too large for a quick proof."""
    if structure.form.semidefinite or _is_scanned(structure):
        return None
    is_proof_slow = structure.complementarity_count > FEW_COMPLEMENTARITIES
    if is_proof_slow and _can_be_smoothed(structure) and _is_staircase(structure):
        return None
    return structure.possible_ties


def _goes_first(structure: Structure) -> bool:
    """With many local minima, descent stays in one of them, and the face search does better where it applies."""
    if structure.form.semidefinite:
        return True
    is_face_search_better = structure.has_many_local_minima and structure.nonlinear_conditions is None
    return structure.has_unique_responses and (structure.is_large or not is_face_search_better)


DESCENT = Method(
    "descent", "descent", _obstacle, _run, title="hypergradient descent", drawback=_drawback, goes_first=_goes_first
)
REFINEMENT = Method("refinement", "descent", no_reason, _refine_best)
MIXED_DESCENT = Method(
    "mixed descent", "descent", _mixed_obstacle, lambda context: _follow(context, None), title="hypergradient descent"
)
