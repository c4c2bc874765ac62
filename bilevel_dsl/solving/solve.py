"""The steps of a solve, from a presolved and scaled model to its answer.

The strategy is chosen and scheduled. It runs again in a new scale if the best point shows that the first was wrong.
Then an optimum near zero is refined, an unproved response gets a last check, and the multipliers are recovered.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilevel_dsl.errors import BilevelWarning
from bilevel_dsl.heuristics.hypergradient.descent import REFINEMENT
from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.registry import local_backend
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.methods.contract import Candidate
from bilevel_dsl.methods.options import Options
from bilevel_dsl.solving.clock import Clock
from bilevel_dsl.solving.history import History, Iteration
from bilevel_dsl.solving.repair import repair
from bilevel_dsl.solving.result import Result, verdict
from bilevel_dsl.solving.run import Run
from bilevel_dsl.solving.scheduler import schedule
from bilevel_dsl.solving.strategy import choose
from bilevel_dsl.solving.termination import termination
from bilevel_dsl.verification import tolerances
from bilevel_dsl.verification.gate import Evidence, Status
from bilevel_dsl.verification.points import CHECK_WORK
from bilevel_dsl.workspace import Workspace

# So many times, an incumbent that fails its last proof is replaced by the better response that the proof found.
_LAST_PROOFS = 3
# The refinement of an optimum near zero may take as much work as the solve so far, or this much.
_REFINING_WORK = 5.0


class Answer(NamedTuple):
    """The point and the ray are in the user's units. `has_multipliers` says that the point's are valid.

    `evidence` is what the result's status rests on, in the units of the scaled form.
    """

    result: Result
    evidence: Evidence
    point: Point | None
    has_multipliers: bool
    ray: Point | None = None


def solve(
    workspace: Workspace, options: Options, clock: Clock, given: Point, enough: Callable[[float], bool] | None = None
) -> Answer:
    """It ends early at a verified value of which `enough` holds."""
    workspace.nlp = local_backend(options.backend)
    chosen = choose(options.method, workspace.structure)
    options = _justified(workspace, options, warn=not clock.is_part)
    run = Run(workspace, options, clock, workspace.scaled.convert_start(given), History())
    run.enough = enough
    work.charge(work.SETUP, sum(level.tape.entry_count for level in workspace.form.levels))
    with clock.stopping():
        schedule(run, chosen)
        if rescaled := _rescaled(run):
            run = rescaled
            schedule(run, choose(options.method, run.workspace.structure))
        if not clock.is_part:
            _refine_near_zero(run)
        _last_proof(run)
    point, has_multipliers = _with_multipliers(run)
    scaled, ray = run.workspace.scaled, run.claims.ray
    ray = ray and scaled.restore_ray({level.symbol: np.zeros(0) for level in scaled.form.levels} | ray)
    return Answer(_result(run, point, ray), run.claims.evidence, point and scaled.restore(point), has_multipliers, ray)


def _justified(workspace: Workspace, options: Options, warn: bool) -> Options:
    """Warns of a reformulation that is not justified. `auto` then takes one that is."""
    justified, chosen = workspace.analysis.justifies, options.reformulation
    if chosen in justified or options.method == "global" or workspace.form.has_integer_follower:
        return options
    doubtful = (proof for proof in workspace.analysis.proofs if chosen not in proof.justifies)
    first = next(reason for proof in doubtful for reason in proof.reasons if reason.rung in (None, "pseudoconvex"))
    message = f"{chosen.upper()} is not justified for this model ({first.follower}, {first.function}: {first.detail})."
    if justified:
        other = "mdp" if "mdp" in justified else min(justified)
        names = " and ".join(name.upper() for name in sorted(justified))
        advice = f"using {other!r}." if options.method == "auto" else f"pass reformulation={other!r}."
        message += f" {names} are justified: {advice}"
        options = replace(options, reformulation=other) if options.method == "auto" else options
    if warn:
        warnings.warn(f"{message} Every point is still verified; see problem.certify().", BilevelWarning, stacklevel=6)
    return options


def _rescaled(run: Run) -> Run | None:
    """A new run from the best point, if that shows the scale to be wrong. No bound of the old run is kept."""
    best = run.claims.incumbent
    if best is None or run.claims.ray is not None:
        return None
    values = run.workspace.scaled.restore(best.point)
    workspace = run.workspace.rescaled_for(values)
    if workspace is None:
        return None
    start = workspace.scaled.convert(values)
    again = Run(workspace, run.options, run.clock, start, run.history)
    if not repair(Candidate(start, exact=True), again.followers, again.claims):
        return None
    again.log(Iteration(run.clock.elapsed, "rescaling", value=workspace.scaled.value(again.claims.value)))
    return again


def _refine_near_zero(run: Run) -> None:
    """A gap that is only absolutely small leaves room for a point that is relatively far better, so one is sought."""
    claims, scaled = run.claims, run.workspace.scaled
    allowed = run.options.gap_tolerance * abs(claims.value + scaled.constant)
    if claims.status == Status.OPTIMAL and claims.value - claims.bound > allowed + tolerances.RESOLUTION:
        deadline = run.clock.searching.within(max(run.clock.work, _REFINING_WORK))
        for proposal in REFINEMENT.run(replace(run.context, deadline=deadline, slice_is_over=lambda: False)):
            run.take(proposal, REFINEMENT, None)


def _last_proof(run: Run) -> None:
    """Gives an incumbent that still lacks a proof the time that is left, and drops it if it fails."""
    claims = run.claims
    for _ in range(_LAST_PROOFS):
        best = claims.incumbent
        if best is None or best.verification.proved or run.clock.verifying.passed or not run.followers.are_hard:
            return
        verification = claims.verifier.verify(best.point, CHECK_WORK)
        if math.isinf(verification.follower_gap):
            return
        claims.incumbent = None
        if verification.feasible:
            claims.adopt(replace(best, verification=verification))
            return
        repair(Candidate(best.point), run.followers, claims)


def _with_multipliers(run: Run) -> tuple[Point | None, bool]:
    best = run.claims.incumbent
    if best is None or run.claims.status == Status.INFEASIBLE:
        return None, False
    if run.workspace.form.has_integer_follower:
        return best.point, False
    point, valid = best.point, True
    for follower in run.followers.solvers:
        if follower.conditions.error(point) > tolerances.MULTIPLIERS * tolerances.FEASIBILITY:
            level, response = follower.level, follower.solve(point, run.clock.verifying).point or point
            other = point | {symbol: response[symbol] for symbol in (level.u, level.v, level.w)}
            point = min(point, other, key=follower.conditions.error)
            valid &= follower.conditions.error(point) <= tolerances.REPORTED_MULTIPLIERS
    return point, valid


def _result(run: Run, point: Point | None, ray: Point | None) -> Result:
    claims, scaled = run.claims, run.workspace.scaled
    best = claims.incumbent if point else None
    return Result(
        **verdict(claims.evidence, scaled, run.options.gap_tolerance, termination(run)),
        verification=best.verification if best else None,
        history=tuple(run.history.steps),
        seconds=run.clock.elapsed,
        work=run.clock.work,
        ray=scaled.form.named(ray) if ray else None,
        _solved=(run.workspace.emptied(), point),
    )
