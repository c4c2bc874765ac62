"""Whether the leader wants exactly what the followers do not."""

import numpy as np

from bilevel_dsl.compiler.standard_form import Level, StandardForm
from bilevel_dsl.ir.expression import Array, Expression, Point, Symbol, join
from bilevel_dsl.ir.like_terms import proportion
from bilevel_dsl.ir.sweeps import Sweeps
from bilevel_dsl.ir.tape import Tape

# Slopes that differ by this share at some point are not in proportion, whatever rounding has done.
_DIFFERENT = 1e-6


def opposing_weights(form: StandardForm) -> Array | None:
    """Weights a >= 0 such that F + sum(a f) does not depend on the followers, who are independent."""
    leader = form.leader
    if not all(np.isfinite(level.tape.total_degrees()[0]) for level in form.levels):
        return None
    weights = []
    for level in form.followers:
        weight = None if _is_refuted(form, level) else proportion(-leader.objective, level.objective, [level.symbol])
        if weight is None or weight < 0:
            return None
        weights.append(weight)
    return np.array(weights)


def _is_refuted(form: StandardForm, level: Level) -> bool:
    """One point can show that the two are not opposed, and spares multiplying them out."""
    random = np.random.default_rng(0)
    point = {other.symbol: random.uniform(0.5, 1.5, other.symbol.size) for other in form.levels}
    ours, theirs = (_slope(own.objective, level.symbol, point) for own in (form.leader, level))
    weight = (ours @ theirs) / (theirs @ theirs or 1.0)
    return bool(np.abs(ours - weight * theirs).max() > _DIFFERENT * np.abs(ours).max())


def _slope(objective: Expression, symbol: Symbol, point: Point) -> Array:
    others = [own for own in point if own is not symbol]
    return Sweeps(Tape(objective), [symbol], others).gradient(point[symbol], join(point[own] for own in others))
