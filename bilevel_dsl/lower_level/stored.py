"""Stored responses of a monotone follower, each of which bounds its optimal cost at every binary x.

A response r keeps its independent variables. Its dependent ones first advance as far as the most lenient x would let
them. At any x, each then retreats by no more than `min(span_j, M_j @ (x, 1 - x))`, where span_j is its way to its
fallback and M >= 0. The result is feasible (see `structure/monotone.py`), so with p_j the cost of a unit of retreat,

    phi(x)  <=  f(r) + sum_j p_j min(span_j, M_j @ (x, 1 - x)).

That is concave in x, so each of its pieces is a valid cut. It equals phi at the x that r answered.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.ir import sparse
from bilevel_dsl.ir.expression import Array, join
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.tape import row_max
from bilevel_dsl.ir.tolerances import LP_ACCURACY, WHOLE
from bilevel_dsl.structure.linear import LinearModel
from bilevel_dsl.structure.monotone import Monotone

# Beyond so many entries in all, the oldest responses are dropped.
_ENTRIES = 1_000_000
# One depth of one response, by the entries of the rows; and a look at all responses, by their own.
_STORING, _READING = work.Weight(1_500, 0.01), work.Weight(40, 0.0015)


@dataclass(frozen=True)
class _Bound:
    """`cost + sum(min(caps, slopes @ literals))`."""

    cost: float
    caps: Array
    slopes: sp.csr_array

    def at(self, literals: Array) -> float:
        return self.cost + float(np.minimum(self.caps, self.slopes @ literals).sum())


class StoredResponses:
    def __init__(self, model: LinearModel, monotone: Monotone) -> None:
        self._model, self._monotone, self._size = model, monotone, int((~model.is_follower).sum())
        self._prices, self._is_whole = -model.cost * monotone.signs, model.program.integer
        self._advances = sp.csr_array((monotone.rows * monotone.signs).T)
        self._advances.eliminate_zeros()
        self._bounds: list[_Bound] = []
        self._costs, self._caps, self._owners = np.zeros(0), np.zeros(0), np.zeros(0, dtype=int)
        self._slopes = sparse.empty(0, 2 * self._size)
        self.most_cost = np.inf
        """A bound on the followers' optimal cost that holds at every x."""

    def add(self, w: Array) -> None:
        """The followers' part of w must be feasible at its x. Nothing is known outside the box, so that is left out."""
        monotone, literals = self._monotone, self._literals(w)
        if np.abs(w - np.clip(w, *monotone.box))[self._model.is_follower | self._model.is_linking].max() > LP_ACCURACY:
            return
        slack = np.maximum(monotone.limits - monotone.rows @ w, 0.0)
        slack += monotone.threats @ join([literals, np.zeros(len(w))])
        bound = self._bound(*self._advanced(w, slack), literals)
        cost = self._model.cost @ w
        if bound.at(literals) > cost + LP_ACCURACY * (1 + abs(cost)):
            bound = self._bound(w, slack, literals)
        self.most_cost = min(self.most_cost, bound.at(np.ones(len(literals))))
        entries = np.cumsum([other.slopes.nnz + 1 for other in self._bounds], dtype=int)
        bounds = self._bounds = [bound, *self._bounds[: entries.searchsorted(_ENTRIES)]]
        self._costs, self._caps = np.array([b.cost for b in bounds]), np.concatenate([b.caps for b in bounds])
        self._owners = np.arange(len(bounds)).repeat([len(b.caps) for b in bounds])
        self._slopes = sp.vstack([bound.slopes, self._slopes], format="csr")[: len(self._caps)]

    def costs(self, x: Array) -> Array:
        """Each response's bound on the followers' cost, the latest first. A fractional x gets the value of its cut."""
        work.charge(_READING, self._slopes.nnz)
        losses = np.minimum(self._caps, self._slopes @ self._literals(x))
        return self._costs + np.bincount(self._owners, losses, len(self._costs))

    def cut(self, index: int, x: Array) -> tuple[Array, float]:
        """The piece of one response's bound that is least at x, as slopes over x and a constant."""
        bound = self._bounds[index]
        is_lost = bound.slopes @ self._literals(x) >= bound.caps
        weights = bound.slopes.data * ~is_lost.repeat(sparse.lengths(bound.slopes))
        on, off = np.bincount(bound.slopes.indices, weights, 2 * self._size).reshape(2, -1)
        return on - off, bound.cost + float(bound.caps[is_lost].sum() + off.sum())

    def _literals(self, w: Array) -> Array:
        return np.concatenate([w[: self._size], 1 - w[: self._size]])

    def _advanced(self, w: Array, slack: Array) -> tuple[Array, Array]:
        """Greedily, the most profitable first. Returns the slack that is left too."""
        monotone, columns, w, slack = self._monotone, self._advances, w.copy(), slack.copy()
        room = np.where(monotone.signs > 0, monotone.box[1] - w, w - monotone.box[0])
        for depth in range(1, monotone.depths.max() + 1):
            is_blocked = row_max(columns, (columns.data > 0) & (slack[columns.indices] <= 0)) > 0
            movable = np.flatnonzero((monotone.depths == depth) & (self._prices >= 0) & (room > 0) & ~is_blocked)
            for index in movable[np.argsort(-self._prices[movable])]:
                span = slice(columns.indptr[index], columns.indptr[index + 1])
                rows, rises = columns.indices[span], columns.data[span]
                step = (slack[rows[rises > 0]] / rises[rises > 0]).min(initial=room[index])
                step = np.floor(step + WHOLE) if self._is_whole[index] else step
                if 0 < step < np.inf:
                    w[index] += step * monotone.signs[index]
                    slack[rows] -= step * rises
        return w, slack

    def _bound(self, w: Array, slack: Array, literals: Array) -> _Bound:
        """`slack` is that of the rows at w, with each one's own most lenient x."""
        monotone, identity = self._monotone, sp.eye_array(len(literals), format="csr")
        spans = np.maximum(np.where(monotone.signs > 0, w - monotone.box[0], monotone.box[1] - w), 0.0)
        shares, reach = self._shares(spans), join([np.ones(len(literals)), spans])
        retreats = sparse.empty(len(w), len(literals))
        for _ in range(monotone.depths.max()):
            work.charge(_STORING, monotone.rows.nnz)
            sources = sp.vstack([identity, retreats], format="csr")
            retreats = shares @ (_unabsorbed(monotone.threats, slack, reach, sources @ literals) @ sources)
            owners = np.arange(len(w)).repeat(sparse.lengths(retreats))
            steps = np.where(self._is_whole[owners], np.ceil(retreats.data - WHOLE), retreats.data)
            retreats.data = np.minimum(steps, spans[owners])
            retreats.eliminate_zeros()
        paid = np.flatnonzero((self._prices > 0) & (sparse.lengths(retreats) > 0))
        slopes = sp.csr_array(retreats[paid] * self._prices[paid, None])
        return _Bound(float(self._model.cost @ w), self._prices[paid] * spans[paid], slopes)

    def _shares(self, spans: Array) -> sp.csr_array:
        """Each variable's retreat for a unit of each row's excess. Those of a row retreat in proportion to their spans.

        One without a fallback is alone in its row.
        """
        shares = self._monotone.yields.copy()
        spans = np.where(np.isinf(spans), 1.0, spans)
        totals = (shares @ spans).repeat(sparse.lengths(shares))
        shares.data = spans[shares.indices] / np.where(totals > 0, totals, 1.0)
        return sp.csr_array(shares.T)


def _unabsorbed(threats: sp.csr_array, slack: Array, reach: Array, present: Array) -> sp.csr_array:
    """A linear bound on each row's excess, `max(threats @ t - slack, 0)`, for all t between zero and `reach`.

    The slack absorbs whole threats while it lasts, and first those that are most `present`.
    """
    lengths, is_finite = sparse.lengths(threats), np.isfinite(reach) & (reach > 0)
    reach = np.where(is_finite, reach, 1.0)
    rows = np.arange(len(slack)).repeat(lengths)
    order = np.lexsort((-(present / reach)[threats.indices], rows))
    columns, slopes = threats.indices[order], threats.data[order]
    sizes = slopes * (reach * is_finite)[columns]
    before = np.append(0.0, sizes.cumsum())
    absorbed = np.clip(slack[rows] - (before[:-1] - before[threats.indptr[rows]]), 0.0, sizes)
    left = np.maximum(slopes - absorbed / reach[columns], 0.0)
    return sp.csr_array((left, columns, threats.indptr), shape=threats.shape)
