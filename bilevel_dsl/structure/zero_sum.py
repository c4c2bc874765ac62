"""Recognises a zero-sum game, in which the leader's loss is the followers' gain.

That is so if F(x, y) + sum_i a_i f_i(x, y_i) does not depend on y, for some weights a >= 0. The leader's value is then
a function of x and the followers' optimal values, so ties do not matter, and convex followers can be dualised.
The identity is proved by collecting like terms. Sample points serve only to refute it.
"""

import numpy as np

from bilevel_dsl.compiler.standard_form import Level, StandardForm
from bilevel_dsl.ir.expression import Array
from bilevel_dsl.ir.like_terms import proportion
from bilevel_dsl.ir.tolerances import SAME_DATA

# Changes that differ by this share of themselves are clearly not in proportion.
_DIFFERENT = 1e-6
_POINTS = 4


def zero_sum_weights(form: StandardForm) -> Array | None:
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


def common_weight(weights: Array | None) -> float:
    """The one weight that all followers have, or else zero."""
    return float(weights[0]) if weights is not None and weights.min() == weights.max() else 0.0


def _is_refuted(form: StandardForm, level: Level) -> bool:
    """A few points can show that the game is not zero-sum, and spare multiplying them out."""
    random = np.random.default_rng(0)
    point = {
        other.symbol: random.uniform(0.5, 1.5, (other.symbol.size, 1)).repeat(_POINTS, axis=1) for other in form.levels
    }
    point[level.symbol] = random.uniform(0.5, 1.5, (level.symbol.size, _POINTS))
    point |= {symbol: np.zeros((symbol.size, _POINTS)) for symbol in form.multipliers}
    ours, theirs = form.leader.tape(point)[0], level.tape(point)[0]
    rises, other_rises = np.diff(ours), np.diff(theirs)
    weight = (rises @ other_rises) / (other_rises @ other_rises or 1.0)
    rounding = SAME_DATA * (np.abs(ours).max() + np.abs(weight * theirs).max())
    return bool(np.abs(rises - weight * other_rises).max() > _DIFFERENT * np.abs(rises).max() + rounding)
