"""Column-and-constraint generation, for min-max-min problems such as two-stage robust ones.

    min over x in X of  c(x) + Q(x),   Q(x) = max over z in Z(x) of  min over y in Y(x, z) of  q(x, z, y)

Each iteration solves the master problem (`master.py`), which has a copy of y for each scenario z found so far, and so
gives a lower bound and an x. The subproblem (`subproblem.py`) then finds a worst z at that x. If that is proved,
c(x) + Q(x) is an upper bound. Messages call x the defence and z the attack.

The premises are in `nesting.check_nesting`: the inner two levels are zero-sum, and no level's constraints hold a later
level's variables. Nothing has to be convex for the bounds to hold, but they need not meet in finitely many iterations.

Source: Zeng and Zhao, "Solving two-stage robust optimization problems using a column-and-constraint generation
method", Operations Research Letters 41(5), 2013.
"""

import math
from dataclasses import replace

import numpy as np

from bilevel_dsl.certify.certificate import Certificate, analyse, certify
from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.exact.tree import is_bounded_below
from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.expression import Array, Point
from bilevel_dsl.ir.registry import Solver, for_tree
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.ir.tolerances import TREE_FEASIBILITY
from bilevel_dsl.levels.master import Master
from bilevel_dsl.levels.nesting import Nesting, check_nesting
from bilevel_dsl.levels.outer_solve import OuterSolve
from bilevel_dsl.levels.subproblem import Scenario, Subproblem
from bilevel_dsl.solving.explanation import Section, methods
from bilevel_dsl.solving.solve import Answer
from bilevel_dsl.verification import tolerances
from bilevel_dsl.verification.bounds import Bounds
from bilevel_dsl.verification.claims import Incumbent
from bilevel_dsl.verification.constraints import ConstraintCheck
from bilevel_dsl.verification.points import CHECK_WORK, Verification, verify_values
from bilevel_dsl.workspace import Workspace

# After this share of the time, subproblems are solved to the end until the value of some x is proved.
_PROVE_AFTER = 0.5
# Without a limit, no round begins after so much work.
_MOST_WORK = 3 * CHECK_WORK


def solve(outer: OuterSolve, given: Point) -> Answer:
    workspace, clock, nesting = outer.workspace, outer.clock, Nesting.of(outer.workspace)
    master, subproblem = Master(workspace, nesting), Subproblem(outer, nesting)
    tried: set[tuple[bytes, str]] = set()
    has_multipliers, start = False, workspace.scaled.convert_start(given)[nesting.first.symbol]
    with clock.stopping():
        while not outer.is_finished:
            x, estimate = _solve_master(outer, master, nesting, start)
            if x is None:
                break
            first_cost = float(Tape(nesting.first_cost)({nesting.first.symbol: x})[0])
            # The bound may have passed the value of a subproblem that was cut short. A known scenario reaches it.
            if outer.value == math.inf and (known := subproblem.worst_known(x)):
                outer.keep(_incumbent(outer, known, first_cost))
            if outer.is_finished:
                break
            # An x whose subproblem was cut short may come again, at a higher estimate.
            proposal = x.tobytes(), f"{estimate:.8g}"
            if proposal in tried or (not clock.limited and clock.work > _MOST_WORK):
                outer.termination = outer.termination or "the bounds have not met; time_limit can give them more"
                break
            tried.add(proposal)
            is_late = clock.has_used(_PROVE_AFTER)
            must_prove = outer.value == math.inf and is_late
            margin = outer.options.gap_tolerance * max(abs(estimate), outer.magnitude)
            scenario = subproblem.worst(
                x, math.inf if must_prove or estimate == -math.inf else estimate - first_cost + margin
            )
            point = _incumbent(outer, scenario, first_cost)
            has_multipliers = scenario.has_multipliers if point and point.beats(outer.incumbent) else has_multipliers
            outer.record("attack", point, note=f"round {len(tried)}")
            if scenario.point:
                master.add(scenario)
            elif scenario.is_proved and workspace.structure.has_countable_leader:
                master.exclude(x)
            else:
                outer.termination = "the inner problem has no optimum at the master's defence"
                break
    is_proved = outer.value < math.inf
    return outer.answer(
        has_multipliers and is_proved, doubt="the attack is not proved to be the worst for this defence"
    )


def _solve_master(outer: OuterSolve, master: Master, nesting: Nesting, start: Array) -> tuple[Array | None, float]:
    """The master's x and its value. A master that is not bounded gives the user's x instead, and no bound."""
    program, deadline, first = master.program(), outer.clock.searching, nesting.first
    if not is_bounded_below(program, deadline):
        outer.termination = "the master problem is unbounded; give the variables bounds"
        return first.tighten({first.symbol: first.variables.nearest(start)}), -math.inf
    deadline = deadline if outer.clock.limited else deadline.within(CHECK_WORK)
    answer = Solver(program, for_tree(program)).solve(tolerance=TREE_FEASIBILITY, **deadline.settings)
    bounds = Bounds(outer.workspace.analysis.boxes)
    bounds.add(math.inf if answer.outcome == Outcome.INFEASIBLE else answer.bound, program)
    outer.termination = bounds.refusal(program) or ""
    if bounds.best == math.inf:
        outer.termination = "no defence meets its constraints and leaves the third level feasible under every attack"
    outer.record("master", bound=min(bounds.best, outer.value))
    if answer.point is None:
        return None, math.inf
    x = first.variables.nearest(program.unpack(answer.point).get(first.symbol, np.zeros(0)))
    return first.tighten({first.symbol: x}), answer.value


def _incumbent(outer: OuterSolve, scenario: Scenario, first_cost: float) -> Incumbent | None:
    """The whole point, if the first level's constraints hold there."""
    form = outer.workspace.form
    if scenario.verification is None:
        return None
    point = form.tighten(form.origin() | scenario.point)
    verification = _with_all_levels(outer, point, scenario.verification, tolerances.FEASIBILITY)
    # A subproblem that was cut short gives no upper bound, so such a point is kept only for want of any other.
    is_proved = verification.proved and scenario.is_proved
    if not verification.feasible or (not is_proved and outer.incumbent and outer.incumbent.verification.proved):
        return None
    outer.incumbent = outer.incumbent if is_proved or not outer.incumbent else None
    return Incumbent(point, first_cost + scenario.cost, replace(verification, proved=is_proved))


def _with_all_levels(outer: OuterSolve, point: Point, inner: Verification, tolerance: float) -> Verification:
    """The inner problem's verification, with all three levels' violations in the user's units."""
    levels = zip(outer.workspace.form.fixed.levels, outer.workspace.scaled.scales, strict=True)
    found = {level.name: ConstraintCheck(level, scales, tolerance).violation(point) for level, scales in levels}
    feasible = inner.feasible and all(violation.is_tolerable for violation in found.values())
    return replace(inner, feasible=feasible, violations={name: violation.largest for name, violation in found.items()})


def verify(outer: OuterSolve, values: Point, tolerance: float) -> Verification:
    """The response must be optimal, and solving the inner problem again must find no worse scenario."""
    workspace, nesting = outer.workspace, Nesting.of(outer.workspace)
    point, subproblem = workspace.form.tighten(workspace.scaled.convert(values)), Subproblem(outer, nesting)
    x = point[nesting.first.symbol]
    inner = verify_values(subproblem.workspace("worst case", x), point, tolerance, outer.clock.verifying)[0]
    check = _with_all_levels(outer, point, inner, tolerance)
    if not check.feasible:
        return check
    cost = float(Tape(nesting.cost)(point)[0])
    allowed = cost + max(outer.options.gap_tolerance, tolerance) * max(abs(cost), outer.magnitude)
    worst = subproblem.worst(x, allowed)
    excess = max(np.nan_to_num(worst.cost - cost, posinf=np.inf), 0.0)
    scales = workspace.scaled.scales[0]
    return replace(
        check,
        feasible=not worst.cost > allowed,
        proved=check.proved and (worst.is_proved or worst.cost > allowed),
        follower_gap=max(check.follower_gap, excess * scales.objective / scales.coefficient),
        infeasibility=check.infeasibility + excess * scales.objective,
    )


def certificate(form: StandardForm) -> Certificate:
    """Of the third level, for every x and every z."""
    check_nesting(form.fixed)
    return certify(form, analyse(form), slice(1, None))


def explain(workspace: Workspace) -> tuple[str, list[Section]]:
    nesting = Nesting.of(workspace)
    middle = nesting.first.variables.nearest(workspace.form.origin()[nesting.first.symbol])
    subproblem = Workspace.prepare(nesting.worst_case(middle), None)
    rounds = ["a master problem picks a defence against the attacks so far", "a bilevel problem finds the next attack"]
    sections = methods(subproblem.structure, " of the attack, at the least defence")[1]
    return "A min-max-min problem, solved by column-and-constraint generation", [("Each round", rounds), *sections]
