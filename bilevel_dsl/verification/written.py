"""Judges a point against the rows and objectives as the user wrote them, which presolve may have dropped or changed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_dsl.ir.expression import Array, Point
from bilevel_dsl.ir.tape import row_max
from bilevel_dsl.presolve.flat import LEADER, Role
from bilevel_dsl.presolve.presolved import Presolved
from bilevel_dsl.verification.points import Verification
from bilevel_dsl.workspace import Workspace


class AsWritten:
    """`workspace` is that of the reduced form, whose units say how large the variables are."""

    def __init__(self, presolved: Presolved, workspace: Workspace) -> None:
        self._flat, self._places = presolved.written
        self._sizes = abs(self._flat.tape.outputs)
        self._units = presolved.on_written(
            {level.symbol: workspace.scaled.units[level.symbol] for level in presolved.form.levels}, 1.0
        )

    def objective(self, point: Point) -> float:
        """The leader's, to be minimised."""
        rows = self._flat.rows
        return float(self._rows(point)[1][(rows.role == Role.OBJECTIVE) & (rows.owner == LEADER)][0])

    def judged(self, point: Point, restored: Point, reduced: Verification, tolerance: float) -> Verification:
        """`restored` is what the reduced form made of the point, and `reduced` is its verification there."""
        flat, rows, columns = self._flat, self._flat.rows, self._flat.columns
        w, values, terms = self._rows(point)
        is_cost = rows.role == Role.OBJECTIVE
        with np.errstate(invalid="ignore"):
            outside = np.nan_to_num(np.fmax(rows.low - values, values - rows.high).clip(0.0), nan=np.inf, posinf=np.inf)
        outside[rows.role != Role.WRITTEN] = 0.0
        outside += self._outside_cones(values)
        off = np.maximum(np.maximum(columns.lower - w, w - columns.upper), np.abs(w - np.round(w)) * columns.integer)
        # Presolve may have pressed a variable onto its row, which the point itself leaves slack at a cost.
        gaps = np.nan_to_num(values - self._rows(restored)[1])[is_cost & (rows.owner != LEADER)]
        allowed = tolerance * np.maximum(
            terms, row_max(flat.direct, np.abs(flat.direct.data) * self._units[flat.direct.indices])
        )
        holds = (outside <= allowed).all() and (
            off <= tolerance * np.maximum(self._units, np.abs(w) * ~columns.integer)
        ).all()
        is_optimal = (gaps <= allowed[is_cost & (rows.owner != LEADER)]).all()
        largest = np.zeros(len(flat.levels))
        np.maximum.at(largest, rows.owner, outside)
        np.maximum.at(largest, columns.owner, off)
        coefficients = row_max(self._sizes, self._sizes.data, 1.0)[is_cost & (rows.owner != LEADER)]
        unseen = (
            0.0 if holds else max(float(np.linalg.norm(outside) + np.linalg.norm(off)) - reduced.infeasibility, 0.0)
        )
        return replace(
            reduced,
            feasible=bool(reduced.feasible and holds and is_optimal),
            violations=dict(zip(flat.levels, largest.tolist(), strict=True)),
            follower_gap=reduced.follower_gap + float((gaps / coefficients).max(initial=0.0)),
            infeasibility=reduced.infeasibility + unseen + float(gaps.clip(0.0).sum()),
        )

    def _rows(self, point: Point) -> tuple[Array, Array, Array]:
        """The variables, the rows, and the size of each row's terms."""
        state = self._places.state(self._flat, point)
        columns = self._flat.tape.columns(state.point(self._flat))
        return state.w, self._flat.tape.outputs @ columns, np.nan_to_num(self._sizes @ np.abs(columns), posinf=0.0)

    def _outside_cones(self, values: Array) -> Array:
        """Of those that the user wrote."""
        rows, outside = self._flat.rows, np.zeros(len(values))
        written = np.flatnonzero((rows.role == Role.CONE) & (rows.way == 0))
        for own in np.split(written, np.flatnonzero(np.diff(rows.source[written])) + 1) if len(written) else ():
            block = self._flat.cones[rows.source[own[0]]]
            outside[own] = np.repeat(block.violation(values[own]), block.dimension)
        return outside
