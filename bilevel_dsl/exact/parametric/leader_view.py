"""Recognises a model for parametric programming, and writes the leader's problem in terms of the blocks' paths.

Every term of the leader must be accounted for: as a term in x alone, a linear term in the responses and multipliers,
or a block's payment, which is its parameter t times the slope of its least cost. Any other product declines the model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.exact.parametric.blocks import ParametricBlocks, parametric
from bilevel_dsl.ir.expression import Array, Expression, join, stack
from bilevel_dsl.ir.quadratic import multiplied_out
from bilevel_dsl.ir.tape import Tape, keep_entries
from bilevel_dsl.ir.tolerances import SAME_DATA
from bilevel_dsl.structure.record import Kind, Structure, fact


@dataclass(frozen=True)
class LeaderView:
    """The leader's objective, inequalities and equalities are

        in_x(x) + on_slopes @ slopes + on_payments @ (t * slopes) + on_rest @ w,

    where t is `forms @ x`, and `slopes` has the slope of each block's least cost.
    """

    blocks: ParametricBlocks
    forms: sp.csr_array
    in_x: Expression
    on_slopes: sp.csr_array
    on_payments: sp.csr_array
    on_rest: sp.csr_array

    @classmethod
    def of(
        cls, form: StandardForm, objective: Expression, blocks: ParametricBlocks, forms: sp.csr_array
    ) -> LeaderView | None:
        """None unless each product that holds a response is a block's t times its slope."""
        leader, x, symbols = form.leader, form.leader.symbol, form.response_symbols
        tape = Tape(stack([objective, leader.inequalities, leader.equalities]))
        terms = multiplied_out(tape.varying_part(symbols), [x, *symbols])
        if terms is None or (terms.left >= x.size).any() or Tape(leader.cone_entries).degrees(symbols).any():
            return None
        is_in_x = tape.column_degrees(tape.mask(symbols)) == 0
        in_x = tape.rebuild({}).transform(keep_entries(tape.outputs, is_in_x[tape.outputs.indices]))
        in_x = in_x + x.expression.transform(terms.linear[:, : x.size]) + terms.constant
        is_on_x = terms.right < x.size  # A square such as (x + y)^2 would have left a product of responses too.
        if is_on_x.any():
            in_x = in_x + (x.expression[terms.left[is_on_x]] * x.expression[terms.right[is_on_x]]).transform(
                terms.products[:, is_on_x]
            )
        left, right = terms.left[~is_on_x], terms.right[~is_on_x] - x.size
        lengths, block = np.bincount(blocks.block, blocks.slope != 0, blocks.count), blocks.block[right]
        pattern = forms[block, left] * blocks.slope[right] if len(left) else np.zeros(0)
        payments, unmatched = _multiples(terms.products[:, ~is_on_x], block, pattern, lengths * np.diff(forms.indptr))
        if unmatched.nnz:
            return None
        slopes, rest = _multiples(terms.linear[:, x.size :], blocks.block, blocks.slope, lengths)
        return cls(blocks, forms, in_x, slopes, payments, rest)

    @property
    def sees_more(self) -> tuple[Array, Array]:
        """Of which blocks with a path the leader sees more than the slope: in the response, and in the multipliers."""
        is_seen = (np.bincount(self.on_rest.indices, minlength=len(self.blocks.block)) > 0) & ~self.blocks.lacks_path
        is_multiplier = np.arange(len(is_seen)) >= self.blocks.size
        return self.blocks.holds(is_seen & ~is_multiplier), self.blocks.holds(is_seen & is_multiplier)

    def without_paths(self, marked: Array) -> LeaderView | None:
        """With the marked blocks as pathless too. None if too few paths remain, or if one is a QP that is paid.

        By strong duality, an LP's payment is b'm - c'y where t moves costs, and the negative of that otherwise.
        """
        old = self.blocks
        blocks, forms = old.without_paths(marked, self.forms)
        if not blocks.has_enough_paths or (marked & old.is_curved)[self.on_payments.indices].any():
            return None
        payments = join([-old.cost, old.offset]) * np.where(old.moves_costs, 1.0, -1.0)[old.block]
        entries = np.flatnonzero(marked[old.block])
        places, shape = (old.block[entries], entries), (old.count, len(old.block))
        rest = self.on_rest + self.on_slopes @ sp.csr_array((old.slope[entries], places), shape)
        rest = rest + self.on_payments @ sp.csr_array((payments[entries], places), shape)
        return replace(self, blocks=blocks, forms=forms, on_rest=sp.csr_array(rest))


def _multiples(rows: sp.csr_array, block: Array, pattern: Array, lengths: Array) -> tuple[sp.csr_array, sp.csr_array]:
    """Where a row's entries in a block are a multiple of the block's whole pattern, that multiple; and the rest.

    `block` and `pattern` go by column, and `lengths` counts the nonzeros of each block's pattern.
    """
    entries = rows.tocoo()
    keys, first, pair = np.unique(
        entries.row.astype(np.int64) * len(lengths) + block[entries.col], return_index=True, return_inverse=True
    )
    row, owner = np.divmod(keys, len(lengths))
    with np.errstate(all="ignore"):
        ratios = entries.data / pattern[entries.col]
        agrees = np.abs(ratios / ratios[first][pair] - 1) <= SAME_DATA
    is_multiple = (np.bincount(pair, ~agrees) == 0) & (np.bincount(pair) == lengths[owner])
    multiples = ratios[first][is_multiple], (row[is_multiple], owner[is_multiple])
    return sp.csr_array(multiples, (rows.shape[0], len(lengths))), keep_entries(rows, ~is_multiple[pair])


@fact
def find_leader_view(structure: Structure) -> LeaderView | str:
    """The followers as blocks that each see one linear form of x, or why they are not."""
    form = structure.form
    if form.is_game:
        return "the followers depend on each other"
    for level, kind in zip(form.followers, structure.kinds, strict=True):
        if kind not in (Kind.LINEAR, Kind.QUADRATIC):
            return f"{level.title} is {kind}, not linear or convex quadratic"
    responses = form.response_symbols
    if term := form.leader.term_above(2, symbols=responses):
        return f"{term}, which is not quadratic"
    found = parametric(form, structure.analysis.boxes)
    if isinstance(found, str):
        return found
    merged = found[0].merged(found[1])
    model = merged and LeaderView.of(form, form.leader.objective, *merged)
    if model is None or np.any(model.sees_more):
        model = LeaderView.of(form, form.leader.objective, *found)
    if model is None and form.uses_multipliers:
        model = LeaderView.of(form, structure.convex_objective, *found)
    return model or f"{form.leader.term_above(1)}, which is not a price times the quantity that it is paid for"
