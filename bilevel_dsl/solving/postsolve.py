"""Takes an answer of the presolved model back to the model as written, and checks it there."""

from __future__ import annotations

import math
from dataclasses import replace

from bilevel_dsl.presolve.presolved import Presolved
from bilevel_dsl.solving.solve import Answer
from bilevel_dsl.verification import tolerances
from bilevel_dsl.verification.written import AsWritten


def postsolve(presolved: Presolved, answer: Answer) -> Answer | None:
    """None if the restored point fails the rows or the objective as written."""
    original, result = presolved.original, answer.result
    if presolved.form is original:
        return answer
    if answer.point is None or result.verification is None or result.value is None or result._solved is None:
        return answer._replace(result=replace(result, _written=(original, None)))
    point, written = presolved.restore(answer.point), AsWritten(presolved, result._solved[0])
    verification = written.judged(point, point, result.verification, tolerances.AS_WRITTEN)
    # A vertex may be better for the leader than the mixture that it stands for.
    sense = original.leader.sense
    gain, allowed = sense * result.value - written.objective(point), tolerances.AS_WRITTEN * (1 + abs(result.value))
    if not (verification.feasible and gain >= -allowed):
        return None
    if gain > allowed:
        left = max(sense * (result.value - result.bound) - gain, 0.0)
        gap = result.gap * left / (left + gain) if math.isfinite(result.bound) else result.gap
        value = result.value - sense * gain
        result = replace(result, value=value, gap=gap, bound=sense * min(sense * result.bound, sense * value))
    ray = answer.ray and presolved.restore_ray(answer.point, answer.ray)
    named = original.named(ray) if ray else None
    result = replace(result, verification=verification, ray=named, _written=(original, point))
    return Answer(result, point, answer.has_multipliers and not original.has_integer_follower, ray)
