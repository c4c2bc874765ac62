"""The faces of the followers' KKT conditions, and the active-set method that walks between them.

A face settles each complementarity constraint u_i g_i = 0, as g_i = 0 or as u_i = 0. If the followers are convex,
each of its points is bilevel feasible. Where g_i and u_i both vanish, a point lies on two faces, and the sign of the
leader's multiplier says whether the other may be better. A point at which none may be is strongly stationary.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.best_solver import BestSolver
from bilevel_dsl.ir.expression import Array, Box, Point, Symbol, join, stack
from bilevel_dsl.ir.program import Program, Variables
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.ir.tolerances import LP_ACCURACY
from bilevel_dsl.reformulations.face import cone_pattern, face_program
from bilevel_dsl.workspace import Workspace

ZERO = 1e-7
"""A slack or a multiplier below this vanishes."""


def walk_faces(
    face: Array,
    solve: Callable[[Array, Array | None], Solution],
    neighbour: Callable[[Array, Solution], Array | None],
    most: int,
) -> tuple[Array, Solution] | None:
    """The best of up to `most` faces, with the leader's optimum on it. The walk ends at the first that gains nothing.

    `solve` is given a face and the optimum of the one before. `neighbour` names the next face, if one may be better.
    """
    best: tuple[Array, Solution] | None = None
    for _ in range(most):
        answer = solve(face, best[1].point if best else None)
        if answer.outcome != Outcome.SOLVED or answer.point is None:
            break
        if best and answer.value > best[1].value - LP_ACCURACY * (1 + abs(answer.value)):
            break
        best, following = (face, answer), neighbour(face, answer)
        if following is None:
            break
        face = following
    return best


class FaceBounds:
    """A face is a mask `tight` over the rows of g: those rows hold with equality, and the others' u is zero.

    The program's first rows are the followers' inequalities. It need not have the multipliers.
    """

    def __init__(self, form: StandardForm, program: Program) -> None:
        self.form, self.program = form, program
        place = program.positions
        self.multipliers = join(place(level.u) for level in form.followers).astype(int)
        # Each row of g is a row of the program, or a lower or an upper bound of one of its variables.
        kinds, targets, start = [], [], 0
        for level in form.followers:
            count, (below, above) = level.inequalities.size, level.bounded
            kinds.append(np.repeat([0, -1, 1], [count, len(below), len(above)]))
            targets += [start + np.arange(count), place(level.symbol)[below], place(level.symbol)[above]]
            start += count
        self._kinds, self._targets = join(kinds), join(targets).astype(int)
        self.stationarity = slice(start, start + sum(level.symbol.size for level in form.followers))
        self._integer = np.flatnonzero(program.pack({level.symbol: level.variables.integer for level in form.levels}))

    def pattern(self, point: Point) -> Array:
        """The rows whose multipliers outweigh their slack."""
        return join(point[level.u] for level in self.form.followers) > np.maximum(self.form.slacks(point), ZERO / 10)

    def limits(self, tight: Array, point: Point | None) -> dict[str, Box]:
        """The bounds of a face. Integer variables stay at the point's values, if there is a point."""
        (lower, upper), (low, high) = self.program.bounds, self.program.row_bounds
        new_lower, new_upper, low = lower.copy(), upper.copy(), low.copy()
        rows, below, above = (self._targets[tight & (self._kinds == kind)] for kind in (0, -1, 1))
        low[rows], new_upper[below], new_lower[above] = 0.0, lower[below], upper[above]
        if len(self.multipliers):
            new_upper[self.multipliers[~tight]] = 0.0
        if point and len(self._integer):
            new_lower[self._integer] = new_upper[self._integer] = np.round(self.program.pack(point)[self._integer])
        return {"bounds": (new_lower, new_upper), "row_bounds": (low, high)}

    def leader_multipliers(self, answer: Solution) -> Array:
        """The leader's multiplier of each row of g. It is negative where the leader would rather be inside."""
        multipliers, is_row = np.zeros(len(self._kinds)), self._kinds == 0
        if answer.multipliers is not None and answer.bound_multipliers is not None:
            multipliers[is_row] = answer.multipliers[self._targets[is_row]]
            multipliers[~is_row] = self._kinds[~is_row] * answer.bound_multipliers[self._targets[~is_row]]
        return multipliers

    def switched(self, tight: Array, slack: Array, answer: Solution) -> Array | None:
        """The face with each biactive constraint switched whose other side may be better. None if there is none."""
        if answer.point is None or answer.bound_multipliers is None:
            return None
        is_biactive = (answer.point[self.multipliers] <= 10 * ZERO) & (slack <= 10 * ZERO)
        gains = np.where(tight, -self.leader_multipliers(answer), answer.bound_multipliers[self.multipliers])
        switches = is_biactive & (gains > ZERO)
        return tight ^ switches if switches.any() else None


class Faces(FaceBounds):
    """With a solver, for a program from `face_program`."""

    def __init__(self, form: StandardForm, program: Program, nlp: str, kind: type[Solver] = Solver) -> None:
        super().__init__(form, program)
        self.solver = BestSolver(program, nlp, kind)

    @classmethod
    def at(cls, workspace: Workspace, point: Point) -> "Faces":
        form = workspace.form
        pattern = cone_pattern(form, point, 1e-4)

        def build() -> Faces:
            program, structure = face_program(form, pattern), workspace.structure
            # On a face, duality may make a revenue linear. That form is kept for one value of the parameters only.
            if not form.parameters and structure.nonlinear_conditions is None and structure.has_linear_equivalent:
                program = replace(program, objective=structure.convex_objective)
            return cls(form, program, workspace.nlp)

        return workspace.keep(("faces", pattern), build)

    def descend(self, point: Point, steps: int, **settings: Any) -> Point | None:
        """The end of a walk of up to `steps` faces, from the one that the point suggests."""

        def at(vector: Array | None) -> Point:
            return point if vector is None else point | self.program.unpack(vector)

        def solve(tight: Array, last: Array | None) -> Solution:
            return self.solver.solve(at(last), tolerance=1e-10, warm=True, **self.limits(tight, point), **settings)

        def neighbour(tight: Array, answer: Solution) -> Array | None:
            return self.switched(tight, self.form.slacks(at(answer.point)), answer)

        end = walk_faces(self.pattern(point), solve, neighbour, steps)
        return at(end[1].point) if end else None


def hold_decisions(form: StandardForm, program: Program) -> tuple[Program, Symbol, Symbol]:
    """The program with the leader's decisions as a parameter and its epigraph variables free, and their symbols."""
    leader = form.leader
    given, auxiliaries = (
        Symbol.vector("given", leader.visible),
        Symbol.vector("auxiliaries", leader.symbol.size - leader.visible),
    )
    program = program.substitute({leader.symbol: stack([given.expression, auxiliaries.expression])})
    variables, parameters = (
        (*program.variables, Variables.of(auxiliaries)),
        {**program.parameters, given: np.zeros(given.size)},
    )
    return replace(program, variables=variables, parameters=parameters), given, auxiliaries
