"""Takes an answer of the presolved model back to the model as written, and checks it there."""

from __future__ import annotations

import math
from dataclasses import replace

from bilevel_dsl.presolve.presolved import Presolved
from bilevel_dsl.solving.result import verdict
from bilevel_dsl.solving.solve import Answer
from bilevel_dsl.verification import tolerances
from bilevel_dsl.verification.claims import magnitude
from bilevel_dsl.verification.gate import Status
from bilevel_dsl.verification.written import AsWritten


def postsolve(presolved: Presolved, answer: Answer, gap_tolerance: float) -> Answer | None:
    """None if the restored point fails the model as written, or does not earn the same status there.

    Multipliers that fail it are withheld. If the leader uses them, the point fails with them.
    """
    original, result, shown = presolved.original, answer.result, answer.evidence
    if presolved.form is original:
        return answer
    if answer.point is None or result.verification is None or result.value is None or result._solved is None:
        return answer._replace(result=replace(result, _written=(original, None)))
    point, written = presolved.restore(answer.point), AsWritten(presolved, result._solved[0])
    verification = written.judged(point, point, result.verification, tolerances.AS_WRITTEN)
    has_multipliers = answer.has_multipliers and not original.has_integer_follower
    if has_multipliers and not written.has_multipliers(point):
        if original.uses_multipliers:
            return None
        has_multipliers = False
    # The value may fall, since a vertex may be better for the leader than the mixture that it stands for.
    sense, scaled, objective = original.leader.sense, result._solved[0].scaled, written.objective(point)
    loss = (objective - sense * result.value) / (1 + abs(result.value))
    if not (verification.feasible and -math.inf < loss <= tolerances.AS_WRITTEN):
        return None
    if abs(loss) > tolerances.RESOLUTION:
        value = scaled.convert_value(sense * objective)
        shown = replace(shown, value=value, magnitude=magnitude(scaled, value))
    if result.status == Status.OPTIMAL and shown.status(gap_tolerance) != Status.OPTIMAL:
        return None
    ray = answer.ray and presolved.restore_ray(answer.point, answer.ray)
    result = replace(
        result,
        **verdict(shown, scaled, gap_tolerance, result.termination),
        verification=verification,
        ray=original.named(ray) if ray else None,
        _written=(original, point),
    )
    return Answer(result, shown, point, has_multipliers, ray)
