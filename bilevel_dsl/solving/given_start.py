"""The user's own point as the answer, where it passes verification and no method has found one as good."""

import math
from dataclasses import replace

from bilevel_dsl.ir.expression import Point
from bilevel_dsl.presolve.presolved import Presolved
from bilevel_dsl.solving.result import Result, verdict
from bilevel_dsl.solving.solve import Answer
from bilevel_dsl.verification import tolerances
from bilevel_dsl.verification.claims import magnitude
from bilevel_dsl.verification.gate import Evidence, Status
from bilevel_dsl.verification.points import Verification


def may_beat(presolved: Presolved, start: Point, result: Result) -> bool:
    """Only the tolerances can make a point better than a proved optimum, so that stands."""
    if result.status in (Status.OPTIMAL, Status.UNBOUNDED):
        return False
    if result.value is None:
        return True
    form = presolved.original
    gain = form.leader.sense * result.value - form.objective(form.tighten(start))
    return gain > tolerances.AS_WRITTEN * abs(result.value) + tolerances.EXACT


def kept(presolved: Presolved, start: Point, check: Verification, answer: Answer, gap_tolerance: float) -> Answer:
    """`start` is a point of the model as written, with its multipliers, and `check` its verification."""
    result, form = answer.result, presolved.original
    is_less_certain = not check.proved and result.status in (Status.FEASIBLE, Status.INFEASIBLE)
    if not check.feasible or is_less_certain or not may_beat(presolved, start, result) or result._solved is None:
        return answer
    workspace = result._solved[0]
    scaled, bound = workspace.scaled, answer.evidence.bound
    value = scaled.convert_value(form.leader.sense * form.objective(start))
    # A bound that the point contradicts is dropped.
    shown = Evidence(value, check.proved, bound if bound <= value else -math.inf, magnitude(scaled, value))
    if not shown.has_point:
        return answer
    reason = result.termination.split(";")[0] if result.status != Status.INFEASIBLE else "no exact point exists"
    result = replace(
        result,
        **verdict(shown, scaled, gap_tolerance, f"{reason}; the start is the best point found"),
        verification=check,
        _solved=(workspace, scaled.convert(presolved.convert(start))),
        _written=None if presolved.form is form else (form, start),
    )
    return Answer(result, shown, start, has_multipliers=form.uses_multipliers)
