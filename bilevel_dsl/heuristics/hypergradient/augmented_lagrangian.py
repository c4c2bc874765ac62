"""The augmented Lagrangian method, for many variables under few constraints c(z), where SLSQP's cubic steps are slow.

Each round minimises phi(z) + |m + rho c(z)|^2 / (2 rho) over the box by L-BFGS-B, and then sets the multipliers m to
m + rho c(z). In both, the entry of an inequality is cut off below at zero.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.sparse.linalg import lsmr

from bilevel_dsl.ir.expression import Array, Box
from bilevel_dsl.ir.runtime import work

# The most rounds, the most evaluations in one, and the most Newton steps back onto the constraints after it.
_ROUNDS, _EVALUATIONS, _RESTORATIONS = 100, 60, 8
# The most iterations for one of those Newton steps. What they leave undone falls to the next.
_ITERATIONS = 200
# The penalty grows by this factor after each round that does not cut the violation by as much.
_GROWTH = 4.0
# A constraint of unit slope is met within this distance.
_MET = 1e-10

LONGEST_STEP = 3e8
"""The most multiplications in one step of dense algebra, which no limit can cut short."""

Functions = Callable[[Array], tuple[Array, Array]]
"""The values and the slopes of the objective, the inequalities `<= 0`, and the equations."""


def augmented_lagrangian(
    functions: Functions, z: Array, box: Box, inequalities: int, scale: float, settings: dict[str, float]
) -> None:
    """The caller sees each point through `functions`. `scale` is the size of the objective."""
    slopes = functions(z)[1][1:]
    units, is_equation = np.linalg.norm(slopes, axis=1), np.arange(len(slopes)) >= inequalities
    units = np.append(scale, np.where(units > 0, units, 1.0))
    floor = np.where(is_equation, -np.inf, 0.0)
    multipliers, penalty, last = np.zeros(len(slopes)), 1.0, np.inf

    def scaled(z: Array) -> tuple[Array, Array]:
        values, slopes = functions(z)
        return values / units, slopes / units[:, None]

    def lagrangian(z: Array) -> tuple[float, Array]:
        values, slopes = scaled(z)
        estimates = np.maximum(multipliers + penalty * values[1:], floor)
        return values[0] + estimates @ estimates / (2 * penalty), slopes[0] + estimates @ slopes[1:]

    for _ in range(_ROUNDS):
        options = settings | {"maxfun": _EVALUATIONS}
        answer = minimize(lagrangian, z, jac=True, method="L-BFGS-B", bounds=Bounds(*box), options=options)
        z, before = answer.x, multipliers
        multipliers = np.maximum(multipliers + penalty * scaled(z)[0][1:], floor)
        violation = np.abs(multipliers - before).max() / penalty
        _restore(scaled, z, box, is_equation | (multipliers > 0))
        if answer.success and violation <= _MET:
            return
        penalty *= _GROWTH if answer.success and violation > last / _GROWTH else 1.0
        last = violation


def _restore(functions: Functions, z: Array, box: Box, is_tight: Array) -> None:
    """The rounds are feasible only in the limit, so this visits a feasible point next to each."""
    for _ in range(_RESTORATIONS):
        values, slopes = (part[1:] for part in functions(z))
        is_tight, is_free = is_tight | (values > 0), (box[0] < z) & (z < box[1])
        if np.abs(values[is_tight]).max(initial=0.0) <= _MET / 100 or not is_free.any():
            return
        normals = slopes[np.ix_(is_tight, is_free)]
        most = max(1, int(LONGEST_STEP / (2 * normals.size)))  # An iteration takes two products.
        move, _, iterations, *_ = lsmr(normals, values[is_tight], atol=_MET, btol=_MET, maxiter=min(most, _ITERATIONS))
        work.charge(work.PRODUCT, normals.size, 2 * iterations)
        z = z.copy()
        z[is_free] -= move
        z = np.clip(z, *box)
