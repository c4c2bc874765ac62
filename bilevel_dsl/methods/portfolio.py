"""Runs the chosen method, and turns what it found into a result."""

import math
import warnings
from dataclasses import replace

from bilevel_dsl.errors import BilevelWarning, OptionError
from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.registry import default_nlp
from bilevel_dsl.methods.budget import Budget
from bilevel_dsl.methods.options import Options
from bilevel_dsl.methods.result import Result, Status
from bilevel_dsl.methods.run import Run
from bilevel_dsl.methods.schedule import PROOF_SECONDS, carry_out
from bilevel_dsl.methods.search.method import obstacle
from bilevel_dsl.methods.workspace import Workspace


def solve(workspace: Workspace, options: Options, budget: Budget, given: Point) -> tuple[Result, Point | None, bool]:
    """The result; its point in the user's units; and whether that point's multipliers are valid."""
    workspace.nlp = default_nlp() if options.backend == "auto" else options.backend
    run = Run(workspace, _suited(workspace, options), budget)
    with budget.catching_interrupts():
        carry_out(run, workspace.scaled.convert(given))
        _last_proof(run)
    point, has_multipliers = _with_multipliers(run)
    return _result(run, point), point and workspace.scaled.restore(point), has_multipliers


def _suited(workspace: Workspace, options: Options) -> Options:
    """Refuses a method that would ignore integrality, and warns of a reformulation that is not justified."""
    form, justified, chosen = workspace.form, workspace.analysis.justifies, options.reformulation
    if options.method in ("relaxation", "direct", "search") and form.has_integers:
        level = next(level for level in form.levels if level.variables.integer.any())
        raise OptionError(
            f"The variable {level.symbol.label(int(level.variables.integer.argmax()))} is integer, which "
            f"method={options.method!r} would ignore. Use method='auto' or 'global'."
        )
    if options.method == "search" and (reason := obstacle(workspace)):
        raise OptionError(f"method='search' does not suit this model: {reason}. Use method='auto' or 'relaxation'.")
    if chosen in justified or options.method == "global" or form.has_integer_follower:
        return options
    first = next(
        r
        for proof in workspace.analysis.proofs
        if chosen not in proof.justifies
        for r in proof.reasons
        if r.rung in (None, "pseudoconvex")
    )
    message = f"{chosen.upper()} is not justified for this model ({first.follower}, {first.function}: {first.detail})."
    if justified:
        other = "mdp" if "mdp" in justified else min(justified)
        names = " and ".join(name.upper() for name in sorted(justified))
        message += f" {names} are justified: " + (
            f"using {other!r}." if options.method == "auto" else f"pass reformulation={other!r}."
        )
        options = replace(options, reformulation=other) if options.method == "auto" else options
    warnings.warn(f"{message} Every point is still verified; see problem.certify().", BilevelWarning, stacklevel=4)
    return options


def _last_proof(run: Run) -> None:
    """Gives an incumbent that still lacks a proof the time that is left, and drops it if it fails."""
    for _ in range(3):
        best = run.incumbent
        if (
            best is None
            or best.verification.proved
            or run.budget.over
            or not any(f.is_hard for f in run.referee.followers)
        ):
            return
        verification = run.referee.verify(best.point, PROOF_SECONDS)
        if verification.feasible or math.isinf(verification.follower_gap):
            run.incumbent = replace(best, verification=verification) if verification.feasible else best
            return
        run.incumbent = None
        run.settle(best.point)


def _with_multipliers(run: Run) -> tuple[Point | None, bool]:
    if run.incumbent is None or run.form.has_integer_follower:
        return run.incumbent.point if run.incumbent else None, False
    point, valid = run.incumbent.point, True
    for follower in run.referee.followers:
        if follower.conditions.error(point) > 1e-6:
            level, response = follower.level, follower.solve(point, run.budget).point or point
            other = point | {symbol: response[symbol] for symbol in (level.u, level.v, level.w)}
            point = min(point, other, key=follower.conditions.error)
            valid &= follower.conditions.error(point) <= 1e-3
    return point, valid


def _result(run: Run, point: Point | None) -> Result:
    scaled, best, budget = run.workspace.scaled, run.incumbent, run.budget
    if best is None:
        status = Status.INFEASIBLE if run.infeasible else Status.UNKNOWN
    elif run.ray is not None:
        status = Status.UNBOUNDED
    elif run.gap <= run.options.gap_tolerance:
        status = Status.OPTIMAL
    else:
        status = Status.FEASIBLE if best.verification.proved else Status.UNVERIFIED
    termination = run.termination or ("the local method finished" if best else "no bilevel feasible point was found")
    if status == Status.OPTIMAL:
        termination = "proved optimal"
    elif status not in (Status.INFEASIBLE, Status.UNBOUNDED) and budget.spent:
        termination = "interrupted" if budget.interrupted else "time limit reached"
    termination += f"; {run.lost} of the starts were lost with their workers" * bool(run.lost)
    ray = None
    if run.ray is not None:
        ray = {name: step for level in run.form.levels for name, step in level.named(run.ray[level.symbol]).items()}
    return Result(
        status=status,
        value=scaled.value(best.value) if best else None,
        bound=scaled.value(math.inf if run.infeasible else min(run.bound, run.value)),
        gap=run.gap,
        verification=best.verification if best else None,
        history=tuple(run.history),
        termination=termination,
        seconds=budget.elapsed,
        ray=ray,
        _workspace=replace(run.workspace, _built={}),
        _point=point,
    )
