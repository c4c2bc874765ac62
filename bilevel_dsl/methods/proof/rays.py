"""Proves a linear problem unbounded: a verified point, and a direction along which it stays bilevel feasible."""

from dataclasses import replace

import numpy as np

from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.expression import Array, Box, Point
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.methods.faces import ZERO, Faces
from bilevel_dsl.methods.run import Incumbent, Run
from bilevel_dsl.reformulations.face import slacks

_WHOLE_STEPS = 1000.0


def find_ray(run: Run, point: Point) -> bool:
    """Looks on the faces through a bilevel feasible point. Every point of a face is bilevel feasible if the followers
    are convex, so a direction of recession on which the leader's objective falls is a proof."""
    form = run.form
    if any(level.cones for level in form.levels) or (faces := Faces.at(run.workspace, point)).program.features:
        return False
    if not all(
        proof.convex or follower.is_linear
        for proof, follower in zip(run.workspace.analysis.proofs, run.referee.followers, strict=True)
    ):
        return False
    program = faces.program
    whole = {level.symbol: level.variables.integer for level in form.levels}
    solver = Solver(
        replace(
            program, variables=tuple(replace(b, integer=whole.get(b.symbol, b.integer)) for b in program.variables)
        ),
        "highs",
    )
    primal = program.pack({level.symbol: np.ones(level.symbol.size) for level in form.levels}) > 0
    everywhere = np.ones(len(faces.multipliers), dtype=bool)
    # The last face keeps every slack as it is: the follower's problem is then only shifted, integer or not.
    for tight in (faces.pattern(point), slacks(form, point) <= ZERO, everywhere):
        face = faces.limits(tight, None)
        if tight is everywhere:
            face["bounds"][1][faces.multipliers] = 0.0
        else:
            here = [np.where(primal, program.pack(point), side) for side in face["bounds"]]
            on_face = faces.solver.solve(
                point, bounds=tuple(here), row_bounds=face["row_bounds"], **run.budget.searching()
            )
            if on_face.outcome != Outcome.SOLVED or np.abs(slacks(form, point)[tight]).max(initial=0.0) > ZERO:
                continue
        ray = _recession(run, solver, face["bounds"], face["row_bounds"], point)
        if ray is not None and _confirm(run, program, point, ray):
            return True
    return False


def _recession(run: Run, solver: Solver, bounds: Box, rows: Box, point: Point) -> Array | None:
    program = solver.program
    data = program.matrices(program.parameter_vector(point))
    reach = _WHOLE_STEPS if program.integer.any() else 1.0
    box = np.where(np.isfinite(bounds[0]), 0.0, -reach), np.where(np.isfinite(bounds[1]), 0.0, reach)
    limits = tuple(np.where(np.isfinite(side), data.offset, side) for side in rows)
    answer = solver.solve(point, bounds=box, row_bounds=limits, tolerance=1e-10, nodes=1000, **run.budget.searching())
    if answer.point is None or data.cost @ answer.point > -1e-6 * reach * np.abs(data.cost).max():
        return None
    return np.where(program.integer, np.round(answer.point), answer.point) + 0.0


def _confirm(run: Run, program: Program, point: Point, ray: Array) -> bool:
    """Solves the followers again at the point and far along the ray."""
    far = point | program.unpack(program.pack(point) + 100 * ray)
    checks = [run.referee.verify(run.form.tighten(where), 2.0) for where in (point, far)]
    if not (all(check.feasible and check.proved for check in checks) and run.objective(far) < run.objective(point)):
        return False
    run.incumbent = Incumbent(point, run.objective(point), checks[0], 0.0)
    run.ray = {level.symbol: np.zeros(0) for level in run.form.levels} | program.unpack(ray)
    run.bound, run.termination = -np.inf, "the objective improves without end along the ray"
    return True
