"""Steps for followers whose stationarity involves x or y: prices, quadratic costs and games.

All of (x, y, u) then lies in one polyhedron, on which the penalty u's is linearised again and again.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.expression import Array, Point
from bilevel_dsl.methods.run import Run
from bilevel_dsl.methods.search.terrain import Kick, Spot, Terrain
from bilevel_dsl.reformulations.face import face_program
from bilevel_dsl.reformulations.revenue import convex_objective

_STEPS, _FADE, _SWITCHES = 40, 0.8, 30


class Joint:
    def __init__(self, run: Run) -> None:
        form = run.form.fixed
        self.terrain = Terrain(run, replace(face_program(form, ()), objective=convex_objective(form)))
        self._places = self.terrain.faces.multipliers

    def first(self, point: Point) -> tuple[Array, Array] | None:
        """A vector and multipliers to start from, which need not be complementary."""
        vector = self.terrain.program.pack(point)
        return vector, vector[self._places]

    def land(self, kick: Kick, known: Array | None) -> Spot | None:
        """Where the kick leads, unless that is the face `known`."""
        terrain, vector, u = self.terrain, kick.vector, kick.u
        penalty, tilt, slack = kick.penalty, kick.tilt, terrain.slack(kick.vector)
        if kick.floors is not None:
            u, slack = np.maximum(u, kick.floors), slack * (kick.floors == 0)
        for step in range(_STEPS):
            extra = tilt - penalty * (terrain.transposed @ u)
            extra[self._places] += penalty * slack
            moved = terrain.lower(vector, extra)
            if moved is None:
                return None
            # The first step is taken whole, since the kick may start outside the polyhedron.
            vector = terrain.along(vector, moved, partial(self._penalised, penalty, tilt)) if step else moved
            u, slack = np.maximum(vector[self._places], 0.0), terrain.slack(vector)
            if np.minimum(u, slack).max(initial=0.0) <= 1e-6:
                break
            penalty, tilt = penalty * kick.growth**2, tilt * _FADE
        tight = u > np.maximum(slack, 1e-8)
        return None if known is not None and np.array_equal(tight, known) else self._descend(vector, tight)

    def _penalised(self, penalty: float, tilt: Array | float, vector: Array) -> float:
        gap = vector[self._places] @ self.terrain.slack(vector)
        return float(self.terrain.value(vector) + np.sum(tilt * vector) + penalty * gap)

    def _descend(self, vector: Array, tight: Array) -> Spot | None:
        terrain, best = self.terrain, None
        for _ in range(_SWITCHES):
            answer = terrain.on_face(tight, vector)
            if answer.outcome != Outcome.SOLVED or answer.point is None:
                break
            vector, value = answer.point, terrain.value(answer.point)
            if best and value > best.value - 1e-8 * (1 + abs(value)):
                break
            best = Spot(value, vector, np.maximum(vector[self._places], 0.0) * tight, terrain.program.unpack(vector))
            switches = terrain.faces.switches(tight, terrain.slack(vector), answer)
            if not switches.any():
                break
            tight = tight ^ switches
        return best
