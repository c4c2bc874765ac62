"""Sensitivity analysis: the derivative of the response by x and the parameters, by implicit differentiation.

On the active set, the KKT conditions R(response, p) = 0 give K d(response) = -(dR/dp) dp, where K is the matrix of
`kkt_system.py`. Many functions of few decisions take one solve for each decision. Few functions w'(response) take one
each, with the adjoint system K' a = w, and have the gradient -a' dR/dp. All of these share Newton's last factorisation.

K is singular where rows are dependent or the response is not unique. The adjoint system still has solutions as long as
w ignores the directions of the ties, and any of them gives the gradient. Where strict complementarity fails, it is
that of one active set. See Pirnay, López-Negrete and Biegler, Optimal sensitivity based on IPOPT (2012).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.ir.expression import Array, Point, Symbol
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.lower_level.convex import POLISH, STEERING
from bilevel_dsl.lower_level.iterate import Iterate, Solved
from bilevel_dsl.lower_level.kkt_system import KktSystem, Singular
from bilevel_dsl.lower_level.newton import NotAttained
from bilevel_dsl.lower_level.responses import Followers
from bilevel_dsl.lower_level.solver import FollowerSolver
from bilevel_dsl.lower_level.tolerances import ROUGH_TIE

T = TypeVar("T")
# Followers that take more work than this each are worth a thread.
_THREAD_WORK = 0.01
# Of the linear systems, as a share of their right sides.
_ACCURACY = 1e-6
# From a game's last equilibrium.
_STEERED = replace(POLISH, enough=STEERING)


class Derivative:
    """Of the response of one follower, or of all in a game. `solved` may lend its factors."""

    def __init__(self, iterate: Iterate, solved: Solved | None, deadline: Deadline) -> None:
        self._iterate, self._solved, self._deadline = iterate, solved, deadline
        self._functions = iterate.at.functions
        self.sees_a_tie = False
        """Whether some weights have been on a direction in which the response is not determined."""

    @cached_property
    def _system(self) -> KktSystem:
        return self._solved.system_of(self._iterate) if self._solved else self._iterate.system()

    @cached_property
    def _adjoint(self) -> KktSystem:
        return self._iterate.system(adjoint=True) if self._functions.copies else self._system

    @np.errstate(all="ignore")
    def pull_back(self, weights: Point) -> Point:
        """The gradient in each parameter of `weights` times the response and its multipliers. Raises `Singular`."""
        functions, iterate, system = self._functions, self._iterate, self._adjoint
        on_y, on_rows = functions.program.pack(weights), functions.by_row(weights)
        below, above = functions.by_bound(weights)
        on_gradient = below * (iterate.side < 0) - above * (iterate.side > 0)  # A bound's multiplier is an entry of it.
        if on_gradient.any():
            on_y, on_rows = on_y + system.hessian_times(on_gradient), on_rows + system.at.jacobian.matrix @ on_gradient
        step, remainder = system.solve(on_y, system.tangent.rows @ on_rows, _ACCURACY, self._deadline)
        self.sees_a_tie |= remainder is not None
        return system.at.gradient_by_parameters(system.tangent.multipliers, on_gradient - step.y, -step.multipliers)

    @np.errstate(all="ignore")
    def jacobian(self, weights: dict[Symbol, sp.csr_array], x: Symbol, count: int) -> Array:
        """By the first `count` entries of x, of many rows of weights. Raises `Singular`."""
        functions, iterate = self._functions, self._iterate
        symbols = [s for level in functions.levels for s in (level.symbol, level.u, level.v, level.w)]
        rows = np.flatnonzero(sum(np.diff(weights[symbol].indptr) for symbol in symbols))
        jacobian = np.zeros((weights[symbols[0]].shape[0], count))
        if x not in functions.program.parameters:
            return jacobian
        is_seen = np.any([level.tape.entries(x, level.used) for level in functions.levels], axis=0)
        columns = np.flatnonzero(is_seen[:count])
        if len(rows) <= len(columns):
            for row in rows.tolist():
                jacobian[row] = self.pull_back({symbol: _row(weights[symbol], row) for symbol in symbols})[x][:count]
            return jacobian
        system = self._system
        of_gradient, of_rows = (sp.csr_array(m.T) for m in system.at.by_parameters(system.tangent.multipliers, [x]))
        for column in columns.tolist():
            shift = _row(of_gradient, column)
            step = system.solve(-shift, -(system.tangent.rows @ _row(of_rows, column)), _ACCURACY, self._deadline)[0]
            shift += system.hessian_times(step.y) + system.at.jacobian.transposed @ step.multipliers
            moves = functions.point(step.y, step.multipliers, iterate.of_bounds(shift))
            jacobian[:, column] = sum(weights[symbol] @ moves[symbol] for symbol in symbols if weights[symbol].nnz)
        return jacobian


class ResponseMap:
    """The response of convex followers as a function of x, each solve starting from the last."""

    def __init__(self, followers: Followers, workers: int = 1) -> None:
        self._workers, self._is_slow = workers, False
        self._x = followers.workspace.form.leader.symbol
        is_game = followers.workspace.form.is_game
        self._parts: list[_Game | _Alone] = [_Game(followers)] if is_game else list(map(_Alone, followers.solvers))

    def respond(self, point: Point, deadline: Deadline) -> Point | None:
        """The point with the responses at its x, or None if a follower has none."""
        began, answered = work.spent(), dict(point)
        for response in self._map(lambda part: part.respond(point, deadline)):
            if response is None:
                return None
            answered |= response
        self._is_slow = (work.spent() - began) / len(self._parts) > _THREAD_WORK / (1 + self._is_slow)
        return answered

    def jacobian(self, point: Point, weights: dict[Symbol, sp.csr_array], count: int, deadline: Deadline) -> Array:
        """By the first `count` entries of x, of each row of `weights` times the responses and the multipliers.

        A follower whose system cannot be solved counts as if it did not move.
        """

        def of(part: _Game | _Alone) -> Array:
            try:
                derivative = Derivative(part.newton.located(point, part.last), part.last, deadline)
                return derivative.jacobian(weights, self._x, count)
            except Singular:
                return zero

        zero = np.zeros((next(iter(weights.values())).shape[0], count))
        return sum(self._map(of), zero)

    def _map(self, work: Callable[[_Game | _Alone], T]) -> Iterable[T]:
        """Threads will do, since the factorisations release Python's lock."""
        if not (self._is_slow and min(self._workers, len(self._parts)) > 1):
            return map(work, self._parts)
        with ThreadPoolExecutor(self._workers) as pool:
            return list(pool.map(work, self._parts))


class _Alone:
    def __init__(self, solver: FollowerSolver) -> None:
        self._solver, self.newton = solver, solver.newton
        self._convex = solver.new_convex_solver(checks=False) if solver.is_curved else None

    @property
    def last(self) -> Solved | None:
        return self._convex.last if self._convex else None

    def respond(self, point: Point, deadline: Deadline) -> Point | None:
        response = self._convex and self._convex.solve(point, deadline)
        if response and (response.point or response.proves_that_none_exists or deadline.passed):
            return response.point
        response = self._solver.solve(point, deadline)
        return (self._convex.polished(response, point, deadline) if self._convex else response).point


class _Game:
    def __init__(self, followers: Followers) -> None:
        self._followers, (self.newton,) = followers, followers.newtons
        self._point: Point = {}
        self.last: Solved | None = None

    def respond(self, point: Point, deadline: Deadline) -> Point | None:
        followers, newton, last, self.last = self._followers, self.newton, self.last, None
        x = followers.workspace.form.leader.symbol
        warm = point | self._point | {x: point[x]}
        if self._point:
            start = newton.moved(last.iterate, warm) if last else newton.start(warm)
            with suppress(NotAttained):
                self.last = newton.solve(start, warm, _STEERED, deadline, last.system if last else None, ROUGH_TIE)
        response = followers.within_bounds(warm | self.last.iterate.point()) if self.last else followers.respond(warm)
        self._point = response or self._point
        return response


def _row(matrix: sp.csr_array, index: int) -> Array:
    entries = slice(*matrix.indptr[index : index + 2])
    return np.bincount(matrix.indices[entries], matrix.data[entries], matrix.shape[1]) * 1.0
