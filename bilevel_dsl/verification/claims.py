"""The evidence that a solve gathers: the incumbent, the lower bound, and a ray of unboundedness.

A point enters only through verification, and a bound only through `bounds.py`. Each is checked against the other.
"""

import math
from dataclasses import dataclass

import numpy as np

from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.program import Program
from bilevel_dsl.lower_level.responses import Followers
from bilevel_dsl.presolve.scaling import Scaled
from bilevel_dsl.verification import tolerances
from bilevel_dsl.verification.bounds import Bounds
from bilevel_dsl.verification.gate import Evidence, Status
from bilevel_dsl.verification.points import Miss, Verification, Verifier
from bilevel_dsl.verification.rays import is_followed

# The work for a follower's global solve, where the method that found the point asks for no more.
_PATIENCE = 2.0
# A ray is checked this many steps along.
_RAY_STEPS = 100.0


@dataclass(frozen=True)
class Incumbent:
    """`error` is the point's largest violation or gap, which is within the tolerances."""

    point: Point
    value: float
    verification: Verification
    error: float = 0.0

    @property
    def merit(self) -> float:
        """The value, less what the error may have gained."""
        price = min(tolerances.ERROR_PRICE * self.error, tolerances.MOST_ERROR_PRICE)
        return self.value + price * (1 + abs(self.value)) * (self.error > tolerances.EXACT)

    def is_refuted_by(self, bound: float) -> bool:
        """Whether the point is unproved, and better than any that is bilevel feasible."""
        return not self.verification.proved and self.value < bound - tolerances.CONTRADICTION * (1 + abs(self.value))

    def beats(self, other: "Incumbent | None") -> bool:
        """A proved point beats any that is not."""
        if other is None or self.verification.proved != other.verification.proved:
            return other is None or self.verification.proved
        return self.merit < other.merit


def magnitude(scaled: Scaled, value: float) -> float:
    """What a gap is relative to: the value, without its constant term if smaller so, but at least about one."""
    size = min(abs(value), abs(value + scaled.constant)) if math.isfinite(value) else 0.0
    one = min(1.0, scaled.scales[0].coefficient) / scaled.scales[0].objective
    return max(size if size > tolerances.RESOLUTION else tolerances.SMALLEST_TERM, one)


def evidence(scaled: Scaled, best: Incumbent | None, bound: float, has_ray: bool = False) -> Evidence:
    """In the units of the scaled form."""
    if best is None:
        return Evidence(bound=bound)
    return Evidence(best.value, best.verification.proved, bound, magnitude(scaled, best.value), has_ray)


class Claims:
    """Values are those of the scaled form, which minimises."""

    def __init__(self, followers: Followers, gap_tolerance: float) -> None:
        self._followers, self._workspace, self._gap_tolerance = followers, followers.workspace, gap_tolerance
        self.verifier = Verifier(followers)
        self.bounds = Bounds(self._workspace.analysis.boxes)
        self.incumbent: Incumbent | None = None
        self.ray: Point | None = None
        self.nearest_miss: Miss | None = None

    @property
    def evidence(self) -> Evidence:
        return evidence(self._workspace.scaled, self.incumbent, self.bound, self.ray is not None)

    @property
    def status(self) -> Status:
        return self.evidence.status(self._gap_tolerance)

    @property
    def is_decided(self) -> bool:
        return self.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)

    @property
    def value(self) -> float:
        """The incumbent's value if it is proved feasible, so that it can be used as a cutoff."""
        best = self.incumbent
        return best.value if best and best.verification.proved else math.inf

    @property
    def bound(self) -> float:
        """Where the gap that is asked for is lost in the solver's rounding, so much is taken off."""
        size = self.magnitude
        is_blurred = size < 1 and 0 < self._gap_tolerance * size < tolerances.RESOLUTION
        best = self.incumbent.value if self.incumbent else math.inf
        return min(self.bounds.best, best) - tolerances.RESOLUTION * is_blurred

    @property
    def magnitude(self) -> float:
        return magnitude(self._workspace.scaled, self.value)

    def add_point(self, point: Point, patience: float | None = None) -> bool:
        """Makes the point the incumbent, if it is better and passes verification as it stands.

        `patience` is the work for each global solve of a follower. By default there is none once one has run out.
        """
        point = self._as_returned(point)
        value = self._workspace.form.objective(point)
        if not self.may_improve(value, patience) or self._is_diverging(point) or not self.verifier.holds(point):
            return False
        if patience is None:
            patience = 0.0 if self._followers.are_hard else _PATIENCE
        verification = self.verifier.verify(point, patience)
        if not verification.feasible:
            return False
        point = self._as_returned(self.verifier.with_exact_responses(point))
        error = self.verifier.error(point, verification)
        new = Incumbent(point, self._workspace.form.objective(point), verification, error)
        if not new.beats(self.incumbent) or new.is_refuted_by(self.bounds.best):
            return False
        self.adopt(new)
        return True

    def add_miss(self, response: Point | None) -> None:
        """Keeps the nearest of the responses that were no answer, for the report."""
        self.nearest_miss = min(filter(None, [self.nearest_miss, self.verifier.miss(response)]), default=None)

    def adopt(self, incumbent: Incumbent) -> None:
        self.incumbent = incumbent
        self._check_bounds()

    def add_bound(self, value: float, source: Program | None) -> None:
        self.bounds.add(value, source)
        self._check_bounds()

    def add_ray(self, point: Point, ray: Point) -> None:
        """`ray` is a direction of recession of a face through the point. Both ends are verified."""
        form = self._workspace.form
        far = point | {symbol: point[symbol] + _RAY_STEPS * step for symbol, step in ray.items()}
        checks = [self.verifier.verify(form.tighten(where), _PATIENCE) for where in (point, far)]
        is_verified = all(check.feasible and check.proved for check in checks)
        if is_verified and form.objective(far) < form.objective(point) and is_followed(self._followers, far, ray):
            self.incumbent, self.ray = Incumbent(point, form.objective(point), checks[0]), ray
            self.bounds.discard_above(-math.inf)

    def _check_bounds(self) -> None:
        if math.isfinite(self.value):
            self.bounds.discard_above(self.value + tolerances.CONTRADICTION * max(self.magnitude, 1.0))
        elif self.incumbent and self.incumbent.is_refuted_by(self.bounds.best):
            self.incumbent = None

    def _as_returned(self, point: Point) -> Point:
        """Adding an origin rounds, and what is verified must be what the user gets."""
        scaled = self._workspace.scaled
        return self._workspace.form.tighten(scaled.convert(scaled.restore(point))) if scaled.origins else point

    def may_improve(self, value: float, patience: float | None) -> bool:
        best = self.incumbent
        if best is None or (patience and not best.verification.proved):
            return math.isfinite(value)
        return value < best.merit - tolerances.IMPROVEMENT * (min(self.magnitude, 1.0) + abs(value))

    def _is_diverging(self, point: Point) -> bool:
        levels = self._workspace.form.levels
        largest = max(np.abs(point[level.symbol]).max(initial=0.0) for level in levels)
        return bool(largest > tolerances.LARGEST_VALUE and not self._workspace.is_out_of_scale(point))
