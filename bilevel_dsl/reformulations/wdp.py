"""The Wolfe-dual reformulation of Li, Lin, Zhang and Zhu, relaxed by t; WDP itself is t = 0.

minimise    F(x, y)
subject to  G(x, y) <= 0,  H(x, y) = 0,  g(x, y) <= 0,  h(x, y) = 0
            f(x, y) - L(x, z, u, v) <= t
            grad_z L(x, z, u, v) = 0,  u >= 0
"""

from collections.abc import Sequence

import numpy as np

from bilevel_dsl.certify.ladder import Proof
from bilevel_dsl.compiler.standard_form import StandardForm, lagrangian
from bilevel_dsl.ir.calculus import gradient
from bilevel_dsl.ir.expression import Symbol
from bilevel_dsl.ir.program import Constraints
from bilevel_dsl.reformulations.parts import DualCopy, Relaxable, assemble, feasibility, multipliers


def wdp(form: StandardForm, proofs: Sequence[Proof | None], lean: bool = False) -> Relaxable:
    t = Symbol.vector("t", 1)
    blocks, copies = feasibility(form), []
    for level, proof in zip(form.followers, proofs, strict=True):
        z, L = DualCopy(level, proof, lean), lagrangian(level)
        L, slope = z.at_z(L, gradient(L, level.symbol))
        blocks += [
            *z.blocks,
            *multipliers(level),
            Constraints(f"{level.name}'s duality gap", level.objective - L - t.expression),
            Constraints(f"{level.name}'s stationarity", slope, equality=True),
        ]
        copies.append(z.record)
    return Relaxable(
        assemble("WDP", form.leader.objective, blocks, form.parameters | {t: np.zeros(1)}), t, tuple(copies)
    )
