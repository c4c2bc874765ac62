"""Whether the leader wants exactly what the followers do not."""

import numpy as np

from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.ir.calculus import gradient
from bilevel_dsl.ir.expression import Array, stack
from bilevel_dsl.ir.tape import Tape

# Two polynomials that agree at a random point are the same, but for a chance of zero. So many points are tried.
_POINTS = 3
# Entries agree if they differ by this share of their size, which is rounding.
_ROUNDING = 1e-12


def opposing_weights(form: StandardForm) -> Array | None:
    """Weights a >= 0 such that F + sum(a f) does not depend on the followers, nor do the leader's constraints."""
    leader, responses = form.leader, [level.symbol for level in form.followers]
    if form.is_game or form.uses_multipliers or leader.tape.degrees(responses)[1:].any():
        return None
    if not all(np.isfinite(level.tape.total_degrees()[0]) for level in form.levels):
        return None
    random, weights = np.random.default_rng(0), []
    points = {level.symbol: random.uniform(0.5, 1.5, (level.symbol.size, _POINTS)) for level in form.levels}
    for level in form.followers:
        slopes = Tape(stack([gradient(leader.objective, level.symbol), gradient(level.objective, level.symbol)]))
        ours, theirs = slopes(points).reshape(2, -1)
        weight = -(ours @ theirs) / (theirs @ theirs or 1.0)
        if weight < 0 or (np.abs(ours + weight * theirs) > _ROUNDING * np.abs(ours)).any():
            return None
        weights.append(weight)
    return np.array(weights)
