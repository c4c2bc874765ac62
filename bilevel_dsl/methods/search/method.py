"""Simulated annealing over faces: kick the current point, land on a face, and keep it if it is not much worse."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.ir.expression import Array, Point, join
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.methods import starts
from bilevel_dsl.methods.proof.rays import find_ray
from bilevel_dsl.methods.run import Run
from bilevel_dsl.methods.search.joint import Joint
from bilevel_dsl.methods.search.separate import Separate
from bilevel_dsl.methods.search.terrain import TOLERANCE, Kick, Spot, Terrain, Unbounded
from bilevel_dsl.methods.workspace import Workspace
from bilevel_dsl.reformulations.mpec import stationarity

_GENTLE_KICKS = 3
# As a share of the usual change of value in one kick.
_TEMPERATURE = 0.5
# A basin is left after this many fruitless kicks for each complementarity pair.
_BASIN = 0.4
_RESTART_TILT = 3.0


class _Limits(NamedTuple):
    work: float
    patience: float
    idle: float


def obstacle(workspace: Workspace) -> str | None:
    """Why the search does not suit the model, if it does not."""
    form = workspace.form.fixed
    for level in form.levels:
        if level.cones or level.tape.total_degrees()[1:].max(initial=0) > 1:
            return f"the {level.name}'s constraints are not linear"
    for level, proof in zip(form.followers, workspace.analysis.proofs, strict=True):
        slope = Tape(stationarity(level).expression)
        if not proof.convex or slope.total_degrees().max() > 1:
            return f"the {level.name}'s objective is neither linear nor convex quadratic"
    return None


def pair_count(form: StandardForm) -> int:
    return sum(level.u.size for level in form.followers)


def search(run: Run, number: int, given: Point, patience: float | None = None, idle: float = math.inf) -> None:
    """One chain. It ends with its time or its work, or once `patience` kicks or `idle` seconds find nothing better."""
    form = run.form.fixed
    constant_costs = all(level.tape.total_degrees()[0] <= 1 for level in form.followers)
    steps = Separate(run) if constant_costs and not form.uses_multipliers else Joint(run)
    work = math.inf if run.budget.limited else _work(steps)
    limits = _Limits(work, 5 + 20 * pair_count(form) if patience is None else patience, idle)
    try:
        _Chain(run, steps, number, limits).anneal(given)
    except Unbounded as face:
        run.settle(steps.terrain.program.unpack(face.args[0]))
        if run.incumbent:
            find_ray(run, run.incumbent.point)


def _work(steps: Separate | Joint) -> float:
    """The kicks that a chain gets without a time limit. The cost of one grows about as the square of the nonzeros."""
    most = 300 if isinstance(steps, Separate) else 100
    return float(np.clip(3e9 / (1 + steps.terrain.program.tape.outputs.nnz) ** 2, 10, most))


class _Chain:
    def __init__(self, run: Run, steps: Separate | Joint, number: int, limits: _Limits) -> None:
        self._run, self._steps, self._number, self._limits = run, steps, number, limits
        self._random = starts.generator(run, number)
        self._terrain: Terrain = steps.terrain
        visible = {level.symbol: np.arange(level.symbol.size) < level.visible for level in run.form.levels}
        self._decisions = np.flatnonzero(self._terrain.program.pack(visible))
        self._best, self._kicks = math.inf, 0
        self._improved = 0, run.budget.elapsed  # The kicks and the time when the best was last lowered.
        self._changes: deque[float] = deque(maxlen=50)
        self._pull = self._weight = 1.0

    def anneal(self, given: Point) -> None:
        run = self._run
        start = starts.answered(run, starts.target(run, self._number, given))
        first = self._steps.first(start)
        if first is None:
            return
        vector, u = first
        # Penalties and tilts are measured against the sizes of the leader's and the followers' costs.
        self._pull = _typical(self._terrain.slope(vector), self._terrain.slope(self._terrain.program.pack(start) + 1.0))
        self._weight = self._pull / _typical(
            join(follower.conditions.slope(start) for follower in run.referee.followers)
        )
        current = self._fresh(vector, u, float(self._number > 0))
        if current is None or (run.referee.holds(start) and run.objective(start) < current.value):
            own = self._terrain.program.pack(start), join(start[level.u] for level in run.form.followers)
            current = self._try(Kick(*own, 1e3 * self._weight), None) or current
        while True:
            self._wander(current, first)
            if not self._goes_on():
                break
            current = self._fresh(vector, u, _RESTART_TILT)
        run.log("search", start=self._number, note=f"{self._kicks} kicks")

    def _goes_on(self) -> bool:
        limits, (kicks, seconds) = self._limits, self._improved
        stalled = self._kicks - kicks >= limits.patience or self._run.budget.elapsed - seconds > limits.idle
        return self._kicks < limits.work and not stalled and not self._run.finished

    def _fresh(self, vector: Array, u: Array, strength: float) -> Spot | None:
        """A descent from a low penalty, with every variable's cost tilted at random."""
        tilt = np.zeros(len(vector))
        tilt[self._decisions] = strength * self._pull * self._random.normal(size=len(self._decisions))
        return self._try(Kick(vector, u, 0.05 * self._weight, tilt), None)

    def _wander(self, current: Spot | None, fallback: tuple[Array, Array]) -> None:
        """Anneals until the basin seems exhausted. More kicks then gain less than a start elsewhere does."""
        least, stalls, is_settling = current.value if current else math.inf, 0, True
        while stalls <= max(_BASIN * len(fallback[1]), 4 * _GENTLE_KICKS) and self._goes_on():
            origin = (current.vector, current.u) if current else fallback
            # While merely lowering the penalty again still pays, that is the cheapest move.
            gentle = Kick(*origin, self._weight * 0.7 ** (self._kicks % 3), sharpness=2.0 + stalls)
            kick = gentle if stalls < _GENTLE_KICKS and is_settling else self._kick(*origin)
            is_settling, stalls, self._kicks = kick is gentle, stalls + 1, self._kicks + 1
            spot = self._try(kick, current.u > TOLERANCE if current else None)
            if spot and spot.value < least - 1e-3 * abs(spot.value) - 1e-9:
                least, stalls = spot.value, 0
            if spot and (current is None or self._accepts(spot.value - current.value)):
                current = spot

    def _accepts(self, change: float) -> bool:
        if abs(change) > 1e-9:
            self._changes.append(abs(change))
        return bool(change < _TEMPERATURE * np.median(self._changes or [0.0]) * self._random.exponential())

    def _try(self, kick: Kick, known: Array | None) -> Spot | None:
        run, spot = self._run, self._steps.land(kick, known)
        if spot and spot.value < self._best - 1e-7 * (1 + abs(spot.value)):
            self._best, self._improved = spot.value, (self._kicks, run.budget.elapsed)
            point, before = run.responder.admissible(spot.point), run.value
            if spot.value < run.value and not (self._terrain.is_linear and run.offer(point)):
                run.settle(point)
                if not self._terrain.is_exact:
                    run.finish(point)
            if run.value < before:
                run.log("search", start=self._number, value=run.workspace.scaled.value(spot.value))
        return spot

    def _kick(self, vector: Array, u: Array) -> Kick:
        """Forces a few multipliers up, or now and then tilts the cost of a few variables.

        The best points often have huge multipliers, where the leader squeezes the follower's feasible set.
        """
        random, loose = self._random, np.flatnonzero(u <= TOLERANCE)
        count, penalty = random.integers(1, 7), self._weight * np.exp(random.uniform(np.log(0.3), np.log(5)))
        tilt, floors = np.zeros(len(vector)), None
        if len(loose) and random.random() < 0.8:
            floors = np.zeros(len(u))
            floors[random.choice(loose, count)] = 8 * self._pull / self._weight * np.exp(random.uniform(0, 3, count))
        else:
            tilt[random.choice(self._decisions, count)] = 8 * self._pull * random.normal(size=count)
        return Kick(vector, u, penalty, tilt, growth=1.6, sharpness=random.choice([2, 3, 4, 6]), floors=floors)


def _typical(*vectors: Array) -> float:
    sizes = np.abs(join(vectors))
    return float(sizes[sizes > 1e-9].mean()) if (sizes > 1e-9).any() else 1.0
