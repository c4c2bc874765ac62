"""The followers' response as a function of x: followed from one x to the next, and differentiated.

The gradient of w'(response) is -a' dR/dx, where R = 0 are the KKT conditions on the active set, and a solves the
adjoint system (dR/d response)' a = w. That system is singular where rows are dependent or the response is not unique.
It still has solutions as long as w ignores the directions of the ties, and any of them gives the gradient.
"""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.ir.expression import Array, Point, Symbol, join
from bilevel_dsl.lower_level.active_set import ActiveSetNewton
from bilevel_dsl.lower_level.polish import least_change
from bilevel_dsl.lower_level.responses import Followers
from bilevel_dsl.lower_level.solver import FollowerSolver
from bilevel_dsl.reformulations.face import cone_pattern

T = TypeVar("T")
# Followers that take longer than this each are worth a thread.
_THREAD_SECONDS = 0.01
# After a failure, the distance at which Newton's method is tried grows back by this factor for each x.
_RECOVERY = 1.3
# In an exact response, a cone's entries or multipliers below this are zero.
_CONE_ZERO = 1e-6


class _Part(Protocol):
    """Some followers, who depend on x and on nothing else."""

    def respond(self, point: Point, deadline: Deadline) -> Point | None: ...
    def pull_back(self, point: Point, weights: Point) -> Array: ...


class ResponseMap:
    """For convex followers."""

    def __init__(self, followers: Followers, workers: int = 1) -> None:
        form = followers.workspace.form
        self._workers, self._is_slow = workers, False
        self._parts: list[_Part] = [_Together(followers)]
        if not (form.is_game or any(own.level.cones and not own.large_newton for own in followers.solvers)):
            self._parts = [_Alone(solver, form.leader.symbol) for solver in followers.solvers]

    def respond(self, point: Point, deadline: Deadline) -> Point | None:
        """The point with the responses at its x, or None if a follower has none."""
        began, answered = time.monotonic(), dict(point)
        for response in self._map(lambda part: part.respond(point, deadline)):
            if response is None:
                return None
            answered |= response
        self._is_slow = (time.monotonic() - began) / len(self._parts) > _THREAD_SECONDS / (1 + self._is_slow)
        return answered

    def pull_back(self, point: Point, weights: Point) -> Array:
        """The gradient in x of `weights` times the responses and multipliers, at the point last answered."""
        return np.sum(list(self._map(lambda part: part.pull_back(point, weights))), axis=0)

    def jacobian(self, point: Point, weights: dict[Symbol, sp.csr_array]) -> Array | None:
        """The same for many rows of weights at once. None where that cannot be done."""
        alone = [part for part in self._parts if isinstance(part, _Alone)]
        blocks = [block for part in alone if (block := part.jacobian(point, weights)) is not None]
        return np.sum(blocks, axis=0) if len(blocks) == len(self._parts) else None

    def _map(self, work: Callable[[_Part], T]) -> Iterable[T]:
        """Threads will do, since the factorisations release Python's lock."""
        if not (self._is_slow and min(self._workers, len(self._parts)) > 1):
            return map(work, self._parts)
        with ThreadPoolExecutor(self._workers) as pool:
            return list(pool.map(work, self._parts))


class _Alone:
    """One follower on its own. Newton's method is tried as far from the last x as it has lately succeeded."""

    def __init__(self, solver: FollowerSolver, x: Symbol) -> None:
        self._solver, self._x = solver, x
        self._newton = solver.newton
        self._last: Any = None
        self._last_x, self._reach = np.zeros(x.size), np.inf

    @np.errstate(all="ignore")
    def respond(self, point: Point, deadline: Deadline) -> Point | None:
        x = point[self._x]
        distance = float(np.linalg.norm(x - self._last_x) / (np.linalg.norm(np.abs(x) + np.abs(self._last_x)) or 1.0))
        exact = None
        if self._solver.large_newton:
            exact = self._newton.solve(self._last or self._newton.start(point), point, deadline)
        elif self._last is not None and distance <= self._reach:
            exact = self._newton.solve(self._last, point, deadline)
            self._reach = distance / 2 if exact is None else max(self._reach, 2 * distance)
        else:
            self._reach *= _RECOVERY
        if exact is None:
            rough = self._solver.solve(point, deadline).point
            if rough is None:
                return None
            start = self._newton.start(point | rough)
            exact = self._newton.solve(start, point, deadline)
            if exact is None:
                self._last, self._last_x = None if self._solver.large_newton else start, x
                return rough
        self._last, self._last_x = exact, x
        return self._newton.response(exact, point)

    @np.errstate(all="ignore")
    def pull_back(self, point: Point, weights: Point) -> Array:
        level = self._solver.level
        if self._last is None or not any(weights[symbol].any() for symbol in (level.symbol, level.u, level.v)):
            return np.zeros(self._x.size)
        return self._newton.pull_back(self._last, point, weights).get(self._x, np.zeros(self._x.size))

    def jacobian(self, point: Point, weights: dict[Symbol, sp.csr_array]) -> Array | None:
        level = self._solver.level
        of_rows = weights[level.u][:, : level.inequalities.size]
        if of_rows.nnz < weights[level.u].nnz:  # A bound's multiplier is no unknown of the system.
            return None
        own = sp.hstack([weights[level.symbol], of_rows, weights[level.v]], format="csr")
        jacobian, rows = np.zeros((own.shape[0], self._x.size)), np.flatnonzero(np.diff(own.indptr))
        if self._last is None or not len(rows) or self._x not in self._solver.program.parameters:
            return jacobian
        if not isinstance(self._newton, ActiveSetNewton):
            return None
        found = self._newton.jacobian(self._last, point, own[rows], self._x)
        if found is None:
            return None
        jacobian[rows] = found
        return jacobian


class _Together:
    """Followers with cones, or in a game, by their joint KKT conditions."""

    def __init__(self, followers: Followers) -> None:
        self._followers, self._form = followers, followers.workspace.form
        self._last: Point = {}

    def respond(self, point: Point, deadline: Deadline) -> Point | None:
        warm = self._last | {self._form.leader.symbol: point[self._form.leader.symbol]}
        response = (self._last and self._followers.polished(warm)) or self._followers.respond(point | warm)
        self._last = response or self._last
        return response or None

    def pull_back(self, point: Point, weights: Point) -> Array:
        form, x = self._form, self._form.leader.symbol
        equations = self._followers.equations(cone_pattern(form, point, _CONE_ZERO), with_x=True)
        w, pairs = equations.pack(point), self._followers.workspace.structure.pair_count
        rows, entries = equations.derivatives.jacobian(w, equations.parameter_vector(point))
        jacobian = equations.derivatives.jacobian.matrix(np.nan_to_num(entries, posinf=0.0, neginf=0.0))
        kept = join([w[:pairs] > -rows[:pairs], np.ones(len(rows) - pairs, dtype=bool)])
        solve = partial(least_change, sp.csc_array(jacobian[:, : len(rows)].T))
        adjoint = np.zeros(len(rows))
        adjoint[kept] = solve(equations.pack(weights | {x: np.zeros(x.size)})[: len(rows)], kept, kept)
        return -(jacobian[:, len(rows) :].T @ adjoint)
