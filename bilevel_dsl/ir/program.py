"""A single-level program that names no solver. Reformulations produce one, and backends solve one.

It minimises a function subject to bounds, integrality, rows, cones and complementarity constraints (`pairs`).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bilevel_dsl.display import Displayed
from bilevel_dsl.errors import ModelError, OptionError, unknown
from bilevel_dsl.ir import optimality, printing
from bilevel_dsl.ir.blocks import Blocks, Constraints, Matrices, Pairs, Variables
from bilevel_dsl.ir.cones import cone_violations
from bilevel_dsl.ir.expression import Array, join
from bilevel_dsl.ir.files import export
from bilevel_dsl.ir.runtime.loading import load
from bilevel_dsl.saving import PathLike

__all__ = ["Constraints", "Matrices", "Pairs", "Program", "Variables"]

Values = Mapping[str, Any] | Sequence[float] | Array


@dataclass(frozen=True, eq=False)
class LocalSolution:
    """The raw iterate of one local solve. Nothing has checked that the followers are optimal there.

    `value` is in the leader's sense, and `point` has each block's values by name. Both are None if there is no iterate.
    """

    outcome: str
    """One of `Outcome`."""
    message: str
    value: float | None
    point: dict[str, Array] | None


@dataclass(frozen=True, eq=False, repr=False)
class Program(Blocks, Displayed):
    """Minimise `objective` over `variables`, subject to `constraints`, `cones` and `pairs`."""

    _maximises: bool = False
    """Whether the user's objective is the negative of this one."""
    _local_solve: Callable[..., LocalSolution] | None = None
    """Set by `Problem.compile`, which knows how the program is relaxed."""

    def solve(
        self, backend: str = "auto", start: Values | None = None, t: float = 0.0, time_limit: float | None = None
    ) -> LocalSolution:
        """One local solve, with the followers' duality gap relaxed by t. It sets no variable's `.value`.

        `start` is a flat sequence, or gives some blocks by name. For a checked answer, use `Problem.solve`.
        """
        if self._local_solve is None:
            raise ModelError("Only a program from problem.compile() can be solved in this way.")
        return self._local_solve(self, backend, start, t, time_limit)

    def write(self, path: PathLike) -> None:
        """Writes it for another solver, as .lp, .mps, .nl or .gms, with the user's names, sense and constant."""
        export.write(self, path, self._maximises, load("scip"))

    def __str__(self) -> str:
        return printing.program_text(self)

    def violation(self, point: Values) -> float:
        """The largest violation of a bound, integrality, row, cone or pair at a point.

        A point is a flat sequence, or a mapping from the name of each block of `variables` to its values.
        """
        w = self._vector(point)
        rows = self.tape({**self.parameters, **self.unpack(w)})[1:]
        left, right = rows[len(rows) - 2 * self.pair_count :].reshape(2, -1)
        parts = [self.bounds[0] - w, w - self.bounds[1], self.row_bounds[0] - rows, rows - self.row_bounds[1]]
        parts += [np.abs(w - np.round(w))[self.integer], np.minimum(left, right)]
        parts += cone_violations(self.cones, rows[self.constraint_count :])
        return float(np.nan_to_num(join(parts), nan=np.inf, neginf=0.0).max(initial=0.0))

    def mfcq(self, point: Values, tolerance: float = 1e-6) -> bool:
        """Whether the point is feasible and satisfies the Mangasarian-Fromovitz constraint qualification."""
        return self.violation(point) <= tolerance and self.linearise(point, tolerance).mfcq()

    def kkt_residual(self, point: Values, tolerance: float = 1e-6) -> float:
        """The least norm of the Lagrangian's gradient over admissible multipliers, or the violation if larger."""
        return max(self.violation(point), self.linearise(point, tolerance).residual())

    def stationarity(self, point: Values, tolerance: float = 1e-6) -> str | None:
        """The strongest of "S", "M", "C" and "W" stationarity that holds, or None. Without pairs, "S" is KKT."""
        return self.linearise(point, tolerance).stationarity(tolerance) if self.violation(point) <= tolerance else None

    def linearise(self, point: Values, tolerance: float) -> optimality.Linearisation:
        return optimality.linearise(self, self._vector(point), tolerance)

    def _vector(self, point: Values) -> Array:
        layout = ", ".join(f"{symbol.name} ({symbol.size})" for symbol in self.symbols)
        try:
            if isinstance(point, Mapping):
                names = [symbol.name for symbol in self.symbols]
                for name in point.keys() - set(names):
                    raise OptionError(unknown("block", name, names))
                return join(np.asarray(point[s.name], float).reshape(s.size, order="F") for s in self.symbols)
            return np.asarray(point, dtype=float).reshape(self.size)
        except (KeyError, TypeError, ValueError) as error:
            raise OptionError(f"A point of this program needs numbers for these blocks, in order: {layout}.") from error
