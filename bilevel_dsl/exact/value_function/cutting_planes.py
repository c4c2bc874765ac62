"""The cutting-plane loop: solves the master, proposes its points and its bound, and cuts off the points that fail.

A nonlinear master can seldom be shown to be bounded. So in place of the driver's check, its objective gets a floor,
which is lowered while solutions lie on it.
"""

import math

import numpy as np

from bilevel_dsl.exact.driver import proves_infeasibility, why_infeasible
from bilevel_dsl.exact.tree import search_tree
from bilevel_dsl.exact.value_function.decision_rules import DecisionRules
from bilevel_dsl.exact.value_function.master import RelaxedMaster
from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.expression import Array, Point
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.tolerances import FAR, HUGE, TREE_FEASIBILITY
from bilevel_dsl.methods.contract import Bound, Candidate, Context, Method, Proposals, Step, needs_vector_cones
from bilevel_dsl.methods.face_walk import optimise_on_face
from bilevel_dsl.methods.rays import find_ray
from bilevel_dsl.structure.record import Structure

# A master that needs cuts is searched for this many nodes at first, and for so many times more when that gave none.
_FIRST_NODES, _MORE_NODES = 200, 5
# After this many points on the floor, each ten times lower than the last, the problem looks unbounded.
_DESCENTS = 12
# A leader's variable without a bound is taken to be diverging beyond this.
_DIVERGED = 1e6
# So many of the master's other points are cut off too.
_OTHERS = 3
# Multiples of the last move of x, by which it is carried past a jump of the response.
_STRIDES = (1.0, 5.0)
# The work for a follower's global solve, where the user has set no limit.
_PATIENCE = 60.0
_NO_RAY = "the problem may be unbounded, but no ray was found; bound the leader's variables to get a proof"


def _run(context: Context) -> Proposals[str | None]:
    best, master = context.best, RelaxedMaster(context.workspace, context.deadline)
    cutting = None if master.is_exact else _Cutting(context, master)
    nodes, descents = _FIRST_NODES if cutting else None, 0
    if master.relaxed_bound:
        yield Bound(*master.relaxed_bound)
        yield Step("linear relaxation")
    while True:
        if master.is_open_below and best.incumbent:
            yield from find_ray(context, best.incumbent.point)
            if descents > _DESCENTS or _is_diverging(context, master, best.incumbent.point):
                return _NO_RAY
        before, floor = best.value, master.floor(best.value)
        program = master.program(floor)
        answer = yield from search_tree(context, program, floor=floor, nodes=nodes, propose=not cutting)
        if proves_infeasibility(context, answer):
            yield Bound(math.inf, program, why_infeasible(context))
        cuts = yield from _examine(context, master, program, answer, cutting)
        yield Step(f"{master.cut_count} cuts" if master.cut_count else "")
        on_floor = answer.point is not None and answer.bound == -math.inf and floor > -math.inf
        descents += on_floor and best.value < before
        if answer.outcome == Outcome.STOPPED and nodes and not cuts:
            nodes *= _MORE_NODES
        elif not cuts and (best.value >= before or answer.outcome in (Outcome.FAILED, Outcome.UNBOUNDED)):
            return _why_stuck(answer)


def _why_stuck(answer: Solution) -> str:
    if "solver_options" in answer.message:
        return f"the spatial proof ended in SCIP ({answer.message})"
    if answer.outcome == Outcome.FAILED:
        return f"the spatial proof failed in SCIP ({answer.message}); tighter bounds or other units may help"
    if answer.bound == -math.inf:
        return "the spatial proof found no bound; bound the variables of the leader's objective"
    return "the spatial proof cannot close the gap; the optimum may not be attained, so try a larger gap_tolerance"


def _is_diverging(context: Context, master: RelaxedMaster, point: Point) -> bool:
    """Far out, rounding exceeds the tolerance, so SCIP may find no better point though there is one."""
    leader = context.form.leader
    x, (lower, upper) = point[leader.symbol], master.boxes[leader.symbol]
    has_no_bound = np.where(x > 0, upper, -lower) > np.where(leader.variables.integer, HUGE, FAR)
    return bool((has_no_bound & (np.abs(x) > _DIVERGED))[: leader.visible].any())


def _examine(
    context: Context, master: RelaxedMaster, program: Program, answer: Solution, cutting: "_Cutting | None"
) -> Proposals[int]:
    """Proposes the master's points, and cuts off those that are not bilevel feasible. Returns the number of cuts."""
    form, best, before = context.form, context.best, master.cut_count
    vectors = [] if answer.point is None else [answer.point, *answer.others[: _OTHERS if cutting else 0]]
    for rank, vector in enumerate(vectors):
        point = context.followers.admissible(program.unpack(vector))
        is_first_and_smooth = rank == 0 and not form.has_integer_follower
        if form.objective(point) >= best.value + TREE_FEASIBILITY * best.magnitude:
            continue
        yield Candidate(point, patience=_patience(context))
        if is_first_and_smooth:
            yield from optimise_on_face(context, context.followers.polished(point) or point)
        if master.is_open_below and context.verifier.verify(point, 0.0).feasible:
            yield from find_ray(context, point)
        if cutting and form.objective(point) < best.value:
            yield from cutting.cut_off(point)
            if is_first_and_smooth and master.cut_count > before:
                yield from cutting.look_ahead(point)
    return master.cut_count - before


def _patience(context: Context) -> float:
    remaining = context.deadline.remaining
    return remaining / 2 if remaining < math.inf else _PATIENCE


class _Cutting:
    """Adds value-function cuts to a master that is not exact."""

    def __init__(self, context: Context, master: RelaxedMaster) -> None:
        self._context, self._master = context, master
        self._rules: dict[int, DecisionRules] = {}
        self._previous: Array | None = None

    def cut_off(self, point: Point) -> Proposals[None]:
        context, form = self._context, self._context.form.fixed
        for index, (level, follower) in enumerate(zip(form.followers, context.followers.solvers, strict=True)):
            response = follower.solve(point, context.deadline, _patience(context))
            if response.outcome == Outcome.UNBOUNDED and response.proved:
                # A linear follower's direction of descent does not depend on x.
                if level.tape.total_degrees().max() <= 1 and not level.cones:
                    yield Bound(math.inf, None, f"the {level.name} is unbounded wherever it is feasible")
            elif response.point and response.value < level.tape(point)[0]:
                if index not in self._rules:
                    self._rules[index] = DecisionRules(
                        form, level, context.workspace.analysis.boxes, context.workspace.nlp
                    )
                for cut in self._rules[index].cuts(point, response.point[level.symbol], context.deadline):
                    self._master.add(cut)

    def look_ahead(self, point: Point) -> Proposals[None]:
        """The master's points near a jump of the response come from its wrong side, so this tries just beyond."""
        x = self._context.form.leader.symbol
        previous, self._previous = self._previous, point[x]
        for stride in () if previous is None else _STRIDES:
            beyond = point | {x: point[x] + stride * (point[x] - previous)}
            yield Candidate(beyond, ties=False, patience=_patience(self._context))


def _goes_first(structure: Structure) -> bool:
    """No heuristic can rely on the KKT conditions of a continuous follower that is not convex."""
    return not (structure.is_convex or structure.form.has_integers)


VALUE_FUNCTION = Method(
    "spatial", "global", needs_vector_cones, _run, title="value-function method", goes_first=_goes_first
)
