"""Pessimistic bilevel optimisation. With S(x) the followers' optimal responses, it solves

    minimise    max over y in S(x) of F(x, y)
    subject to  G(x, y) <= 0  for every y in S(x)

The optimistic problem is a relaxation, and gives a first bound and a first x. Then Zeng's reformulation is solved (see
`pessimistic_reformulation.py` for its premises and source), or, where no exact method takes that and x is integer, x
is enumerated by branch and bound. Either gives a lower bound. A point counts only after the followers and then the
adversaries have been solved again at its x. The infimum is often not attained, so perturbations of x are tried too.
Where the model calls for descent along the central path, that comes first, since its points lie off the ties.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from bilevel_dsl.exact.tree import is_bounded_below
from bilevel_dsl.heuristics.hypergradient.continuation import continuation
from bilevel_dsl.heuristics.hypergradient.descent import is_smoothed
from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.conditioning import TREE_EPSILON, defect
from bilevel_dsl.ir.expression import Array, Point
from bilevel_dsl.ir.registry import Solver, for_tree
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.levels.outer_solve import OuterSolve
from bilevel_dsl.levels.pessimistic_reformulation import check_supported, reformulate
from bilevel_dsl.lower_level.responses import Followers
from bilevel_dsl.methods.contract import PROOF_WORK, Candidate, Context
from bilevel_dsl.reformulations.parts import bounded, high_point
from bilevel_dsl.solving.explanation import Section, methods
from bilevel_dsl.solving.solve import Answer
from bilevel_dsl.structure.record import Kind
from bilevel_dsl.verification import tolerances
from bilevel_dsl.verification.claims import Incumbent
from bilevel_dsl.verification.gate import Status
from bilevel_dsl.verification.points import CHECK_WORK, Verification, Verifier
from bilevel_dsl.workspace import Workspace

# The shares of the remaining time for descent, the optimistic problem, the reformulation, and moves off a tie.
_DESCENT_SHARE, _OPTIMISTIC_SHARE, _REDUCED_SHARE, _PERTURBING_SHARE = 0.7, 0.3, 0.9, 0.5
# An infimum at a tie is not attained, so x is moved off it by these lengths, in so many directions at random too.
_PERTURBATIONS, _DIRECTIONS = (1e-5, 1e-3), 12
# They end within this share of the gap tolerance of the value at the tie. The inner solve may have used a quarter.
_REACHED = 0.5


class WorstResponses:
    """Solves afresh for the worst responses at an x of the workspace's scaled form."""

    def __init__(self, workspace: Workspace, deadline: Deadline, tolerance: float = tolerances.FEASIBILITY) -> None:
        check_supported(workspace.structure)
        self._form, self.reformulation = workspace.form, reformulate(workspace.structure)
        self.reduced = Workspace.prepare(self.reformulation.form, None)
        self.is_ruled_out = False
        self._followers, self._adversaries = Followers(workspace, deadline), Followers(self.reduced, deadline)
        self._verifier, self._adversaries_verifier = (
            Verifier(self._followers, tolerance),
            Verifier(self._adversaries, tolerance),
        )

    def at(self, x: Array) -> Incumbent | None:
        """The point with the worst response, and whether it is feasible. None if no such response was found.

        `is_ruled_out` then says whether it is proved that this x is not feasible.
        """
        self.is_ruled_out, deadline = False, self._followers.deadline
        given = self._followers.admissible({self._form.leader.symbol: x})
        for solver in self._followers.solvers:  # The reference must be optimal, which may take a global solve.
            if (answer := solver.solve(given, deadline, CHECK_WORK)).point is None:
                self.is_ruled_out = answer.proves_that_none_exists
                return None
        response = self._followers.respond(given)
        if response is None:
            return None
        point = self.reduced.scaled.convert(self.reformulation.lifted(response))
        for solver in self._adversaries.solvers[-self.reformulation.adversaries :]:
            worst = solver.solve(point, deadline, CHECK_WORK, widening=tolerances.FEASIBILITY)
            if worst.point is None:
                self.is_ruled_out = worst.proved and worst.outcome == Outcome.UNBOUNDED
                return None
            point |= worst.point
        everywhere = self._adversaries_verifier.verify(point, CHECK_WORK)
        is_broken = not self._adversaries_verifier.leader_holds(point)
        point = self._form.tighten(response | self.reformulation.lowered(self.reduced.scaled.restore(point)))
        check = self._verifier.verify(point, CHECK_WORK)
        violation = max(check.leader_violation, everywhere.leader_violation * (not everywhere.feasible))
        check = replace(
            check,
            feasible=check.feasible and everywhere.feasible,
            proved=check.proved and everywhere.proved,
            violations={**check.violations, "leader": violation},
        )
        self.is_ruled_out = is_broken and check.proved
        return Incumbent(point, self._form.objective(point), check)


def verify(
    workspace: Workspace, values: Point, optimistic: Verification, tolerance: float, deadline: Deadline
) -> Verification:
    """The values must pass as for an optimistic leader, and hold a response that is as bad as any."""
    point = workspace.form.tighten(workspace.scaled.convert(values))
    worst = WorstResponses(workspace, deadline, tolerance).at(point[workspace.form.leader.symbol])
    if worst is None or not optimistic.feasible:
        return replace(optimistic, feasible=False)
    excess = max(worst.value - workspace.form.objective(point), 0.0)
    return replace(
        optimistic,
        feasible=worst.verification.feasible and excess <= tolerances.MULTIPLIERS * tolerance * (1 + abs(worst.value)),
        proved=optimistic.proved and worst.verification.proved,
        violations={**optimistic.violations, "leader": worst.verification.leader_violation},
        infeasibility=optimistic.infeasibility + excess * workspace.scaled.scales[0].objective,
    )


def solve(outer: OuterSolve, given: Point) -> Answer:
    workspace, scaled = outer.workspace, outer.workspace.scaled
    worst, ray = WorstResponses(workspace, outer.clock.verifying), None
    with outer.clock.stopping():
        if outer.options.method in ("auto", "descent") and is_smoothed(workspace.structure):
            _descend(outer, worst, scaled.convert_start(given))
        if not outer.is_finished:
            _solve_optimistic(outer, worst, given)
        if _needs_enumeration(workspace, worst.reduced):
            _enumerate(outer, worst)
        elif not outer.is_finished:
            start = worst.reformulation.lifted(outer.incumbent.point) if outer.incumbent else {}
            reduced = outer.solve(worst.reduced, start, _REDUCED_SHARE)
            outer.termination, ray = reduced.result.termination, reduced.ray
            if reduced.result.status == Status.INFEASIBLE:
                outer.termination = "at every x, some optimal response breaks the leader's constraints or has no worst"
            outer.record("worst case", bound=reduced.result.bound)
            if reduced.point:
                outer.incumbent = None if ray else outer.incumbent
                _try_around(outer, worst, worst.reformulation.lowered(reduced.point), perturbs=not ray)
    doubt = "the response is not proved optimal, or not the worst"
    ray = ray and scaled.restore_ray(worst.reformulation.lowered(ray))
    return outer.answer(not workspace.form.has_integer_follower, doubt, ray)


def _solve_optimistic(outer: OuterSolve, worst: WorstResponses, given: Point) -> None:
    scaled, optimistic = outer.workspace.scaled, outer.solve(outer.workspace, given, _OPTIMISTIC_SHARE)
    outer.record("optimistic", bound=scaled.convert_value(optimistic.result.bound))
    outer.termination = optimistic.result.termination * (optimistic.result.status == Status.INFEASIBLE)
    if optimistic.point:
        _try_around(outer, worst, scaled.convert(optimistic.point))


def _descend(outer: OuterSolve, worst: WorstResponses, start: Point) -> None:
    """Descent along the central path favours no tie. Its points are judged here, since an optimist may prefer a tie."""
    followers, x = Followers(outer.workspace, outer.clock.verifying), outer.workspace.form.leader.symbol
    deadline, start = outer.clock.searching.share(_DESCENT_SHARE).within(PROOF_WORK), followers.admissible(start)
    context = Context(outer.workspace, followers, Verifier(followers), outer, outer.options, start, deadline, bool)
    _try(outer, worst, start[x])
    with closing(continuation(context, start)) as proposals:
        for proposal in proposals:
            if isinstance(proposal, Candidate):
                _try(outer, worst, proposal.point[x])


def _try(outer: OuterSolve, worst: WorstResponses, x: Array) -> None:
    found = worst.at(x)
    if found and found.verification.feasible and found.beats(outer.incumbent):
        outer.record("worst case", found)


def _try_around(outer: OuterSolve, worst: WorstResponses, point: Point, perturbs: bool = True) -> None:
    """Moving x off a tie can at best reach the value that the point has with its own response."""
    form, deadline = outer.workspace.form, outer.clock.searching.share(_PERTURBING_SHARE)
    x, promised = point[form.leader.symbol], form.objective(form.origin() | point)
    _try(outer, worst, x)
    for trial in _perturbed(outer, x) if perturbs else ():
        is_reached = outer.value - promised < _REACHED * outer.options.gap_tolerance * outer.magnitude
        if is_reached or outer.is_finished or deadline.passed:
            return
        _try(outer, worst, trial)


def _perturbed(outer: OuterSolve, x: Array) -> Iterator[Array]:
    """Scaling all prices breaks ties towards the most expensive, and any other direction breaks them somehow."""
    is_free = ~outer.workspace.form.leader.variables.integer
    random = np.random.default_rng(outer.options.seed).uniform(-1, 1, (_DIRECTIONS, len(x)))
    directions = [-x, x, *(sign * row * (1 + np.abs(x)) for row in random for sign in (1, -1))]
    for length, direction in itertools.product(_PERTURBATIONS, directions) if is_free.any() else ():
        yield x + length * direction * is_free


def _needs_enumeration(workspace: Workspace, reformulation: Workspace) -> bool:
    """Whether the reformulation is out of the exact methods' reach, while the leader has only so many choices."""
    structure, reduced = workspace.structure, reformulation.structure
    if Kind.INTEGER in structure.kinds:
        linear = reduced.linear
        is_exact = linear is not None and bool(linear.program.integer[linear.is_linking].all())
    else:
        is_exact = reduced.nonlinear_conditions is None
    return structure.has_countable_leader and not is_exact


def _enumerate(outer: OuterSolve, worst: WorstResponses) -> None:
    """Branch and bound over boxes of x. The high-point relaxation bounds a box, and picks the x that is tried."""
    workspace, x = outer.workspace, outer.workspace.form.leader.symbol
    program, deadline = high_point(workspace.form.fixed), outer.clock.searching
    known = workspace.analysis.boxes
    if defect(program, known, TREE_EPSILON, is_empty=True) or not is_bounded_below(program, deadline):
        program = replace(program, objective=program.objective * 0.0)
    if defect(program, known, TREE_EPSILON, is_empty=True):  # Nor can its rows be trusted, so every x is tried.
        program = bounded(replace(program, constraints=(), cones=()), known)
    is_bounding = not program.objective.is_constant
    solver, order = Solver(program, for_tree(program)), itertools.count()
    boxes, unsettled = [(-math.inf, next(order), *program.bounds)], math.inf
    while boxes and not outer.is_finished:
        bound, _, lower, upper = heapq.heappop(boxes)
        answer = solver.solve(bounds=(lower, upper), **deadline.settings)
        if answer.outcome == Outcome.SOLVED and answer.point is not None:
            bound, trial = answer.bound if is_bounding else bound, program.unpack(answer.point)[x]
            found = worst.at(trial)
            if found and found.verification.feasible:
                outer.keep(found)
            is_valued = found is not None and found.verification.feasible and found.verification.proved
            if outer.clock.verifying.passed or not (is_valued or worst.is_ruled_out):
                unsettled = min(unsettled, bound)
            for index in np.flatnonzero(workspace.form.leader.variables.integer):
                is_branched, value = np.arange(len(lower)) == index, np.round(trial[index])
                for low, high in (
                    (lower, np.where(is_branched, value - 1, upper)),
                    (np.where(is_branched, value + 1, lower), upper),
                ):
                    if low[index] <= high[index]:
                        heapq.heappush(boxes, (bound, next(order), low, high))
                lower, upper = np.where(is_branched, value, lower), np.where(is_branched, value, upper)
        elif answer.outcome != Outcome.INFEASIBLE:
            unsettled = min(unsettled, bound)
        outer.record("enumeration", bound=min(boxes[0][0] if boxes else math.inf, unsettled, outer.value))
        if not outer.clock.limited and outer.clock.work > 2 * CHECK_WORK:
            outer.termination = "the proof ran out of time; time_limit can give it more"
            return


def explain(workspace: Workspace) -> tuple[str, list[Section]]:
    check_supported(workspace.structure)
    reduced = Workspace.prepare(reformulate(workspace.structure).form, None)
    sections = methods(workspace.structure, " first, for the optimist's bound")[1]
    if is_smoothed(workspace.structure):
        sections.insert(0, ("Will start with", ["hypergradient descent, with the worst response at each point"]))
    if _needs_enumeration(workspace, reduced):
        sections.append(("Will run then", ["an enumeration of the leader's integers, with the worst response at each"]))
    else:
        sections += methods(reduced.structure, " then, with followers who seek the worst tie")[1]
    return "A pessimistic problem, solved as two optimistic ones", sections
