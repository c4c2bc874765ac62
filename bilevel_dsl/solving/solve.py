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
from bilevel_dsl.heuristics.relaxation import RELAXATION
from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.registry import local_backend
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.methods.contract import Candidate, Method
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
# What the user names under `auto` gets this share of a limit, and at most so much work, before the other methods.
_NAMED_SHARE, _NAMED_WORK = 0.3, 10.0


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
    is_named = options.method == "auto" and (options.reformulation, options.backend) != ("auto", "auto")
    options = _justified(workspace, options, warn=not clock.is_part)
    run = Run(workspace, options, clock, workspace.scaled.convert_start(given), History())
    run.enough = enough
    work.charge(work.SETUP, sum(level.tape.entry_count for level in workspace.form.levels))
    with clock.stopping():
        if is_named:
            _run_named(run, warn=not clock.is_part)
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
    """With a reformulation: the user's, or else WDP. It warns of one that is not justified, which `auto` avoids."""
    justified, chosen = (
        workspace.analysis.justifies,
        "wdp" if options.reformulation == "auto" else options.reformulation,
    )
    why = workspace.analysis.why_not(chosen)
    if why is None or options.method == "global" or workspace.form.has_integer_follower:
        return replace(options, reformulation=chosen)
    if justified:
        other = "mdp" if "mdp" in justified else min(justified)
        is_free = options.method == "auto" and options.reformulation == "auto"
        why += f" The solve uses {other!r}." if is_free else f" Pass reformulation={other!r}."
        chosen = other if is_free else chosen
    if warn:
        warnings.warn(f"{why} Every point is still verified; see problem.certify().", BilevelWarning, stacklevel=6)
    return replace(options, reformulation=chosen)


def _run_named(run: Run, warn: bool) -> None:
    """Under `auto`, a reformulation or a backend that the user names gets one start of the relaxation method first."""
    if obstacle := RELAXATION.obstacle(run.workspace.structure):
        if warn:
            message = f"reformulation= and backend= choose how the relaxation runs, which it cannot, since {obstacle}."
            warnings.warn(f"{message} The other methods solve the model.", BilevelWarning, stacklevel=6)
        return
    deadline = run.clock.searching.share(_NAMED_SHARE).within(_NAMED_WORK)
    _run_alone(run, RELAXATION, deadline, start=0)


def _run_alone(run: Run, method: Method, deadline: Deadline, start: int | None = None) -> None:
    began = run.clock.elapsed
    for proposal in method.run(replace(run.context, deadline=deadline, slice_is_over=lambda: False)):
        run.take(proposal, method, start)
    run.seconds[method.name] += run.clock.elapsed - began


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
        _run_alone(run, REFINEMENT, run.clock.searching.within(max(run.clock.work, _REFINING_WORK)))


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
    is_reformulated = any(step.t is not None for step in run.history.steps)
    return Result(
        **verdict(claims.evidence, scaled, run.options.gap_tolerance, termination(run)),
        verification=best.verification if best else None,
        history=tuple(run.history.steps),
        seconds=run.clock.elapsed,
        work=run.clock.work,
        reformulation=run.options.reformulation if is_reformulated else None,
        backend=run.workspace.nlp if is_reformulated else None,
        ray=scaled.form.named(ray) if ray else None,
        _solved=(run.workspace.emptied(), point),
    )
