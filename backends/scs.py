"""SCS, a first-order method for the same programs as Clarabel. It is far sooner on a large semidefinite cone.

Each solve starts from the last solution. SCS has no callback, so it runs for a few iterations at a time.
"""

import signal
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import scs

from bilevel_dsl.ir import Outcome, Program, Request
from bilevel_dsl.ir.runtime import work

from . import _options
from ._conic import ConicAnswer, ConicBackend, ConicData

_OUTCOMES = {scs.SOLVED: Outcome.SOLVED, scs.INFEASIBLE: Outcome.INFEASIBLE, scs.UNBOUNDED: Outcome.UNBOUNDED}
# The iterations between two looks at the deadline, and the most such rounds. Each round forgets its acceleration.
_ITERATIONS, _ROUNDS = 500, 40
# The tolerance of a proof of infeasibility.
_CERTIFICATE = 1e-9
# A solve puts its own handler on Ctrl-C, and then puts back the one that it found, so two must not overlap.
_LOCK = threading.Lock()
_REFUSED = {"eps_.*": _options.TOLERANCE, "time_limit_secs|max_iters": _options.TIME}


class ScsBackend(ConicBackend):
    def __init__(self, program: Program) -> None:
        super().__init__(program)
        of_kind = {
            kind: [block for block in program.cones if block.kind == kind] for kind in ("soc", "psd", "exp", "pow")
        }
        self._cones = {
            "q": [block.dimension for block in of_kind["soc"] for _ in range(block.count)],
            "s": [block.order for block in of_kind["psd"] for _ in range(block.count)],
            "ep": sum(block.count for block in of_kind["exp"]),
            "p": [float(alpha) for block in of_kind["pow"] for alpha in block.alpha],
        }
        self._order = np.argsort([list(of_kind).index(block.kind) for block in program.cones], kind="stable")
        self._start: dict[str, Any] = {}
        self._scale = 0.1  # SCS's default. It adapts this, and the next solve goes on from there.

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
        def accept(name: str, value: Any) -> Any:
            data = {"c": np.ones(1), "A": sp.csc_matrix(np.ones((1, 1))), "b": np.ones(1)}
            scs.SCS(data, {"l": 1}, **{"verbose": False, name: value})
            return value

        with _LOCK, _options.output_hidden():
            return _options.check("SCS", options, None, _REFUSED, accept)

    def _conic_rows(self) -> Any:
        """The cones are sorted by kind, and a matrix is its lower triangle, column by column."""
        rows = np.concatenate([np.zeros(0, dtype=int), *(self._entries[block] for block in self._order)])
        return rows[self._mirror[rows] >= rows]

    def _run(self, data: ConicData, has_same_layout: bool, request: Request) -> ConicAnswer:
        if not len(data.right):
            return ConicAnswer(Outcome.FAILED, "SCS needs a constraint")
        solver = scs.SCS(
            {"P": data.hessian, "c": data.cost, "A": data.rows, "b": data.right},
            {"z": data.equalities, "l": data.inequalities, **self._cones},
            eps_abs=request.tolerance,
            eps_rel=request.tolerance,
            eps_infeas=_CERTIFICATE,
            max_iters=_ITERATIONS,
            time_limit_secs=max(request.seconds, _CERTIFICATE) if np.isfinite(request.seconds) else 0.0,
            **{"verbose": False, "scale": self._scale, **request.solver_options},
        )
        start, self._start = self._start if has_same_layout else {}, {}
        # An eigendecomposition of order n costs about as much as n^3 / 10 nonzeros.
        size = data.rows.nnz + sum(b.count * b.order**3 / 10 for b in self._program.cones if b.kind == "psd")
        for _ in range(_ROUNDS):
            if request.expired():
                return ConicAnswer(Outcome.STOPPED, "no time left")
            with _LOCK:
                answer = solver.solve(warm_start=bool(start), **start)
            work.charge(work.SCS_ITERATION, size, answer["info"]["iter"])
            info, start = answer["info"], {name: answer[name] for name in "xys"}
            if info["status_val"] == scs.SIGINT:
                signal.raise_signal(signal.SIGINT)
                return ConicAnswer(Outcome.STOPPED, "interrupted")
            if outcome := _OUTCOMES.get(info["status_val"]):
                if outcome == Outcome.SOLVED:
                    self._start, self._scale = start, info["scale"]
                return ConicAnswer(outcome, info["status"], answer["x"], answer["y"], info["pobj"], info["dobj"])
            if not all(np.isfinite(part).all() for part in start.values()):
                break
        return ConicAnswer(Outcome.FAILED, info["status"])
