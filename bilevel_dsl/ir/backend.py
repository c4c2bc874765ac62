"""The contract between methods and solvers.

A `Backend` is built once for a `Program`, and then answers each `Request` with a `Solution`. A request may change the
parameters, the bounds and the start, but not the structure, so that a solver can stay warm.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, ClassVar, Protocol

import numpy as np

from bilevel_dsl.ir.expression import Array, Box
from bilevel_dsl.ir.lazy import Node, Separation
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.runtime.deadline import now


class Outcome(StrEnum):
    """How a solve ended. From a local solver, the first three are claims about a neighbourhood only."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STOPPED = "stopped"
    FAILED = "failed"


def _never() -> bool:
    return False


@dataclass(frozen=True)
class Request:
    """One solve of a prepared program. Vectors are flat, in the program's order.

    Every backend honours the first six fields and `expired`. The rest are hints.
    """

    start: Array
    parameters: Array
    bounds: Box
    row_bounds: Box
    tolerance: float = 1e-8
    deadline: float = math.inf
    """On the clock of `time.monotonic`."""
    interrupted: Callable[[], bool] = _never
    warm: bool = False
    """The start is close to a solution, or for a global solver is feasible."""
    cost: Array | None = None
    """For backends with the feature `cost`: replaces the linear part of the objective."""
    cutoff: float = math.inf
    """Points that are not better than this are of no interest."""
    gap: float = 0.0
    """The absolute gap at which a global solver may stop."""
    relative_gap: float = 0.0
    nodes: int | None = None
    progress: Callable[[float, float], None] | None = None
    """Told the best value and the bound from time to time."""
    found: Callable[[Array], None] | None = None
    """Told each better point as it is found."""
    latest_cutoff: Callable[[], float] | None = None
    """Asked from time to time, since the cutoff may fall during a solve."""
    latest_start: Callable[[], Array | None] | None = None
    """Asked from time to time for a better feasible point. A solver that takes no cutoff prunes by that."""
    lazy: Callable[[Node], Separation] | None = None
    """For backends with the feature `lazy`: the lazy-constraint callback. The solver then accepts no point itself."""
    first_branches: Array | None = None
    """Marks the variables to branch on before the others."""
    own_cuts: bool = True
    """Whether the solver's own cuts are likely to pay beside `lazy`."""
    own_heuristics: bool = True
    """Whether the solver's own search for points is likely to pay beside `latest_start`."""
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    """The user's settings, under the solver's own names. All requests to one prepared backend have the same."""

    @classmethod
    def of(cls, program: Program) -> "Request":
        """The program as it stands, started from the point of its bounds nearest to zero."""
        start = np.clip(np.zeros(program.size), *program.bounds)
        return cls(start, program.parameter_vector({}), program.bounds, program.row_bounds)

    @property
    def seconds(self) -> float:
        """The time left."""
        return max(self.deadline - now(), 0.0)

    def expired(self) -> bool:
        return self.interrupted() or self.seconds <= 0


@dataclass(frozen=True)
class Solution:
    """Multipliers satisfy `gradient + jacobian' multipliers + bound_multipliers = 0`.

    So a multiplier is positive at an upper limit and negative at a lower one.
    """

    outcome: Outcome
    point: Array | None = None
    value: float = math.nan
    multipliers: Array | None = None
    bound_multipliers: Array | None = None
    bound: float = -math.inf
    """A proved lower bound, from a global solver."""
    ray: Array | None = None
    others: tuple[Array, ...] = ()
    """More feasible points that were met on the way."""
    message: str = ""


class Backend(Protocol):
    """A solver prepared for one program, and then called many times."""

    features: ClassVar[frozenset[str]]
    """Those of `Program.features` that it takes; also `global` if it proves bounds, `cost` and `lazy` (see `Request`).

    A local `nonlinear` backend is handed cones as smooth rows. `products` stands for rows of degree two, convex or
    not, and `cutoff` for a tree that prunes by `Request.cutoff` from its root on.

    A backend may also have a static `check_options(options)`, which returns the user's `solver_options` as its requests
    should carry them, or raises `OptionError`.
    """

    def __init__(self, program: Program) -> None: ...

    def solve(self, request: Request) -> Solution: ...
