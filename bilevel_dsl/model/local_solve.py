"""`Program.solve`: one local solve of a compiled reformulation, as written and without presolve, scaling or repair.

WDP and MDP hold the relaxation t as a parameter. MPEC is solved with `-u'g <= t` in place of its complementarity.
"""

import math
from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np

from bilevel_dsl.errors import ModelError, OptionError
from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.program import LocalSolution, Program, Values
from bilevel_dsl.ir.registry import Solver, local_backend
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.methods.options import Options
from bilevel_dsl.reformulations.parts import Relaxable
from bilevel_dsl.solving.clock import Clock


def solve_locally(
    relaxed: Callable[[], Relaxable],
    program: Program,
    backend: str,
    start: Values | None,
    t: float,
    time_limit: float | None,
) -> LocalSolution:
    """`relaxed` gives the program with its parameter t."""
    if isinstance(t, bool) or not isinstance(t, Real) or not 0 <= t < math.inf:
        raise OptionError(f"t must be a number from 0, not {t!r}.")
    _check_smooth(program)
    name, relaxable = local_backend(backend), relaxed()
    point = _start(program, relaxable, start) | {relaxable.t: np.array([float(t)])}
    with work.metered_apart():
        clock = Clock(Options.parse({"time_limit": time_limit}).time_limit)
        answer = Solver(relaxable.program, name).solve(point, **clock.verifying.settings)
        answer = relaxable.within_bounds(answer)
    if answer.point is None or not np.isfinite(answer.point).all():
        return LocalSolution(answer.outcome, answer.message, None, None)
    found = relaxable.program.unpack(answer.point)
    blocks = {symbol.name: found[symbol] for symbol in program.symbols}
    return LocalSolution(
        answer.outcome, answer.message, float(-answer.value if program._maximises else answer.value), blocks
    )


def _check_smooth(program: Program) -> None:
    advice = "so no local solver takes the program. Use problem.solve()."
    for block in program.variables:
        if block.integer.any():
            raise ModelError(f"The variable {block.symbol.label(int(block.integer.argmax()))} is integer, {advice}")
    for cones in program.cones:
        if cones.kind == "psd":
            raise ModelError(f"The cone of {cones.name} is semidefinite, {advice}")


def _start(program: Program, relaxable: Relaxable, start: Values | None) -> Point:
    """A block that is not given starts at the point of its bounds nearest to zero, and a dual copy z at y."""
    given = {} if start is None else start
    nearest = {block.name: block.nearest(np.zeros(block.symbol.size)) for block in program.variables}
    vector = program._vector(nearest | dict(given) if isinstance(given, Mapping) else given)
    if not np.isfinite(vector).all():
        raise OptionError("Each entry of start must be a finite number.")
    point = program.unpack(vector)
    if isinstance(given, Mapping):
        point |= {z: point[y][entries] for z, y, entries in relaxable.copies if z.size and z.name not in given}
    return point
