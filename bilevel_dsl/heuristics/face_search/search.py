"""The face search: basin hopping over the faces of the followers' KKT conditions.

    minimise    F(x, y) + rho u's,  where s = -g(x, y) >= 0 and u >= 0
    subject to  the leader's constraints, and the followers' feasibility and stationarity

A move lowers the penalty rho, and perturbs the multipliers u or tilts the leader's cost. A penalty method then raises
rho until u's = 0, which names a face, and a walk between faces descends to a local optimum. The followers must be
convex and all of those constraints linear, so that a face is a polyhedron of bilevel feasible points.
"""

import math

import numpy as np

from bilevel_dsl.heuristics.annealing import Annealer
from bilevel_dsl.heuristics.face_search.alternating import AlternatingDirections
from bilevel_dsl.heuristics.face_search.linearised import LinearisedPenalty
from bilevel_dsl.heuristics.face_search.polyhedron import LocalOptimum, Perturbation, Unbounded
from bilevel_dsl.heuristics.starts import starting_point
from bilevel_dsl.ir.expression import Array, Point, join
from bilevel_dsl.ir.tolerances import LP_ACCURACY
from bilevel_dsl.methods.contract import Candidate, Context, Method, Proposals, Step, needs_continuous
from bilevel_dsl.methods.face_walk import has_cheap_faces, optimise_on_face
from bilevel_dsl.methods.rays import find_ray
from bilevel_dsl.structure.record import FEW_COMPLEMENTARITIES, FEW_VARIABLES, Structure

# So many times, the penalty is merely lowered before a random perturbation is tried.
_GENTLE_MOVES = 3
# A basin is left after this many fruitless perturbations for each complementarity constraint.
_BASIN = 0.1
# A new basin is sought with every cost tilted by this many times its typical size.
_RESTART_TILT = 1.5
# So many good and distinct optima are kept. Two are distinct if their faces differ in this share of their rows.
_ELITE, _DISTINCT = 8, 0.15
# For each penalty method, this share of the perturbations blends the multipliers with those of a kept optimum.
_BLENDS = {AlternatingDirections: 0.2, LinearisedPenalty: 0.5}
# A multiplier is likelier to be forced up the smaller its row's slack is, down to this share of the mean slack.
_NEARLY_TIGHT = 0.05
# Fruitless perturbations for each complementarity constraint, after which the search pauses, and after which it ends.
_PAUSE, _STALLED = 1, 20


def anneal_faces(context: Context, start: Point) -> Proposals[None]:
    """One chain. It ends with its time or its work, or once so many perturbations have found nothing better."""
    chain = _Chain(context)
    try:
        yield from chain.run(start)
    except Unbounded as face:
        yield Candidate(chain.polyhedron.program.unpack(face.args[0]))
        if context.best.incumbent:
            yield from find_ray(context, context.best.incumbent.point)


class _Chain(Annealer[LocalOptimum]):
    def __init__(self, context: Context) -> None:
        size, form = 1 + context.structure.complementarity_count, context.form.fixed
        super().__init__(context, _PAUSE * size, _STALLED * size)
        alternates = not form.uses_multipliers and all(level.tape.total_degrees()[0] <= 1 for level in form.followers)
        self._descent = AlternatingDirections(context, self._random) if alternates else LinearisedPenalty(context)
        self.polyhedron = self._descent.polyhedron
        visible = {level.symbol: np.arange(level.symbol.size) < level.visible for level in context.form.levels}
        self._decisions = np.flatnonzero(self.polyhedron.program.pack(visible))
        # Without a time limit the moves are counted. The cost of one grows about as the square of the nonzeros.
        most = np.clip(3e9 / (1 + self.polyhedron.program.tape.outputs.nnz) ** 2, 10, 300 if alternates else 100)
        self._most_moves = math.inf if context.deadline.remaining < math.inf else most
        self._elite: list[LocalOptimum] = []

    def run(self, start: Point) -> Proposals[None]:
        context = self._context
        first = self._descent.first(start)
        if first is None:
            return
        vector, self._first = first[0], first
        # On a large model, the first descent can outlast the time limit.
        if context.number == 0 and context.deadline.remaining < math.inf:
            yield Candidate(self.polyhedron.program.unpack(vector))
        # Penalties and tilts are measured against the sizes of the leader's and the followers' costs.
        beside = self.polyhedron.program.pack(start) + 1.0
        self._cost_scale = _typical(self.polyhedron.slope(vector), self.polyhedron.slope(beside))
        slopes = join(follower.conditions.slope(start) for follower in context.followers.solvers)
        self._penalty_scale = self._cost_scale / _typical(slopes)
        current = yield from self._fresh(float(context.number > 0))
        if current is None or (context.verifier.holds(start) and context.form.objective(start) < current.value):
            given = self.polyhedron.program.pack(start), join(start[level.u] for level in context.form.followers)
            current = (yield from self._try(Perturbation(*given, 1e3 * self._penalty_scale), None)) or current
        self._enter_basin(current)
        yield from self._anneal()
        yield Step(f"{self._moves} perturbations")

    def _goes_on(self) -> bool:
        return self._moves < self._most_moves and super()._goes_on()

    def _fresh(self, strength: float) -> Proposals[LocalOptimum | None]:
        """A descent from a low penalty, with every variable's cost tilted at random."""
        tilt = np.zeros(self.polyhedron.program.size)
        tilt[self._decisions] = strength * self._cost_scale * self._random.normal(size=len(self._decisions))
        return (yield from self._try(Perturbation(*self._first, 0.05 * self._penalty_scale, tilt), None))

    def _enter_basin(self, optimum: LocalOptimum | None) -> None:
        self._current, self._basin_value = optimum, optimum.value if optimum else math.inf
        self._stalls, self._is_gentle = 0, True

    def _move(self) -> Proposals[LocalOptimum | None]:
        """Once a basin seems exhausted, more perturbations gain less than a start elsewhere does."""
        if self._stalls > max(_BASIN * len(self._first[1]), 4 * _GENTLE_MOVES):
            self._enter_basin((yield from self._fresh(_RESTART_TILT)))
        current = self._current
        origin = (current.vector, current.u) if current else self._first
        # While merely lowering the penalty again still pays, that is the cheapest move.
        self._is_gentle &= self._stalls < _GENTLE_MOVES
        penalty = self._penalty_scale * 0.7 ** ((self._moves - 1) % 3)
        gentle = Perturbation(*origin, penalty, sharpness=2.0 + self._stalls)
        perturbation = gentle if self._is_gentle else self._perturb(*origin)
        optimum = yield from self._try(perturbation, current.u > LP_ACCURACY if current else None)
        self._stalls += 1
        if optimum and optimum.value < self._basin_value - 1e-3 * abs(optimum.value) - LP_ACCURACY:
            self._basin_value, self._stalls = optimum.value, 0
        return optimum

    def _try(self, perturbation: Perturbation, known: Array | None) -> Proposals[LocalOptimum | None]:
        context, optimum = self._context, self._descent.descend_from(perturbation, known)
        if optimum:
            self._remember(optimum)
        if optimum and self._record(optimum.value) and optimum.value < context.best.value:
            yield Candidate(optimum.point, exact=self.polyhedron.is_linear)
            if not self.polyhedron.is_exact:
                yield from optimise_on_face(context, context.followers.admissible(optimum.point))
        return optimum

    def _remember(self, optimum: LocalOptimum) -> None:
        """An optimum joins the elite if it beats all those on similar faces, which it then replaces."""
        face, distinct = optimum.u > LP_ACCURACY, []
        for other in self._elite:
            if ((other.u > LP_ACCURACY) != face).sum() > _DISTINCT * face.sum() + 2:
                distinct.append(other)
            elif other.value <= optimum.value:
                return
        self._elite = sorted([*distinct, optimum], key=lambda kept: kept.value)[:_ELITE]

    def _perturb(self, vector: Array, u: Array) -> Perturbation:
        """Blends in the multipliers of another good point, forces a few up, or tilts the cost of a few variables.

        The best points often have huge multipliers, where the leader squeezes the follower's feasible set.
        """
        random, loose = self._random, np.flatnonzero(u <= LP_ACCURACY)
        if len(self._elite) > 1 and random.random() < _BLENDS[type(self._descent)]:
            other = self._elite[random.integers(len(self._elite))]
            penalty = self._penalty_scale * 10 ** random.uniform(-1, 0)
            return Perturbation(vector, (u + other.u) / 2, penalty, growth=1.6, sharpness=random.choice([2, 3, 4, 6]))
        count, penalty = random.integers(1, 7), self._penalty_scale * np.exp(random.uniform(np.log(0.3), np.log(5)))
        tilt, floors = np.zeros(len(vector)), None
        if len(loose) and random.random() < 0.8:
            floors, slack = np.zeros(len(u)), self.polyhedron.slack(vector)[loose]
            odds = 1 / (slack + _NEARLY_TIGHT * slack.mean() + LP_ACCURACY)
            forced = random.choice(loose, count, p=odds / odds.sum())
            floors[forced] = 8 * self._cost_scale / self._penalty_scale * np.exp(random.uniform(0, 3, count))
        else:
            tilt[random.choice(self._decisions, count)] = 8 * self._cost_scale * random.normal(size=count)
        return Perturbation(vector, u, penalty, tilt, growth=1.6, sharpness=random.choice([2, 3, 4, 6]), floors=floors)


def _typical(*vectors: Array) -> float:
    sizes = np.abs(join(vectors))
    return float(sizes[sizes > 1e-9].mean()) if (sizes > 1e-9).any() else 1.0


def _obstacle(structure: Structure) -> str | None:
    return needs_continuous(structure) or structure.nonlinear_conditions


def _over_faces(context: Context) -> Proposals[None]:
    start = yield from starting_point(context)
    yield from anneal_faces(context, start)


def _drawback(structure: Structure) -> str | None:
    """Descent scans the box of a few variables. Among many it finds one local optimum, and this may find more."""
    if not (structure.has_unique_responses and structure.is_large) or structure.has_many_local_minima:
        return None
    if structure.form.leader.visible > FEW_VARIABLES and has_cheap_faces(structure):
        return None
    return "the responses are unique, and descent can follow them"


def _goes_first(structure: Structure) -> bool:
    """One block with many complementarity constraints is seldom proved, so the search decides the answer."""
    is_for_descent = structure.has_unique_responses and not structure.has_many_local_minima
    if is_for_descent or structure.zero_sum_weights is not None:
        return False
    return structure.complementarity_count > FEW_COMPLEMENTARITIES and structure.block_count <= 1


FACE_SEARCH = Method(
    "face search",
    "search",
    _obstacle,
    _over_faces,
    title="face search",
    drawback=_drawback,
    goes_first=_goes_first,
    restarts=True,
    endless=True,
)
