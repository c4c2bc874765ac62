"""The followers as independent one-parameter LPs or convex QPs: each block depends on x through one linear form.

With t the block's form, it solves

    min  y'Qy / 2 + (c + t gamma)'y    subject to    A y + b + t beta <= 0 or == 0,

and either gamma or beta is zero. Its least cost is then concave or convex in t, with the slope gamma'y + beta'm for
multipliers m. That slope is a price where t is a quantity, and a quantity where t is a price.

A block of any other kind is pathless. It keeps its KKT conditions, so it must be a small part of the followers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.ir.calculus import gradient
from bilevel_dsl.ir.expression import Array, Box, add, join, stack
from bilevel_dsl.ir.intervals import Boxes, row_ranges
from bilevel_dsl.ir.tape import Tape, keep_entries
from bilevel_dsl.ir.tolerances import FAR, SAME_DATA
from bilevel_dsl.structure.blocks import components

# Forms are compared only if a mark of each agrees to so many digits.
_DIGITS = 8
# Pathless blocks may hold this share of the inequalities that x affects. With more, the KKT MILP is the better master,
# since it has strong duality and proves big-Ms.
_PATHLESS_SHARE = 0.25


@dataclass(frozen=True)
class ParametricBlocks:
    """w is y and then m, and `block` gives the block of each of its entries. `slope` is gamma and then beta.

    The rows that `is_bound` marks have one entry of size one, and no t. `span` is the range of each block's t.
    `lacks_path` marks the entries of pathless blocks. Their t and slope are zero, and `moved @ x` stands for t * slope.
    """

    hessian: sp.csr_array
    cost: Array
    matrix: sp.csr_array
    offset: Array
    is_equality: Array
    is_bound: Array
    slope: Array
    block: Array
    span: Box
    lacks_path: Array
    moved: sp.csr_array

    @property
    def size(self) -> int:
        """Of y."""
        return len(self.cost)

    @property
    def count(self) -> int:
        return len(self.span[0])

    @property
    def moves_costs(self) -> Array:
        return self.holds(self.slope[: self.size] != 0)

    @property
    def is_curved(self) -> Array:
        return self.holds(np.diff(self.hessian.indptr) > 0)

    @property
    def is_pathless(self) -> Array:
        return self.holds(self.lacks_path)

    @property
    def has_enough_paths(self) -> bool:
        """Whether the paths stand for so much of the followers that they are worth computing."""
        counts = np.bincount(self.block[self.size :], ~self.is_equality, self.count)
        pathless, on_paths = counts[self.is_pathless].sum(), counts[self.holds(self.slope != 0)].sum()
        return not self.lacks_path.any() or bool(on_paths > 0 and pathless <= _PATHLESS_SHARE * (pathless + on_paths))

    def without_paths(self, blocks: Array, forms: sp.csr_array) -> tuple[ParametricBlocks, sp.csr_array]:
        """With the marked blocks as pathless too, and the forms that remain."""
        entries, (low, high) = blocks[self.block], self.span
        changed = replace(
            self,
            slope=self.slope * ~entries,
            span=(np.where(blocks, 0.0, low), np.where(blocks, 0.0, high)),
            lacks_path=self.lacks_path | entries,
            moved=sp.csr_array(self.moved + forms[self.block].multiply((self.slope * entries)[:, None])),
        )
        return changed, keep_entries(forms, np.repeat(~blocks, np.diff(forms.indptr)))

    def holds(self, flags: Array) -> Array:
        """Which blocks hold one of the flagged first entries of w."""
        return np.bincount(self.block[: len(flags)], flags, self.count) > 0

    def entries(self) -> list[Array]:
        """Of w, for each block."""
        return np.split(np.argsort(self.block, kind="stable"), np.cumsum(np.bincount(self.block))[:-1])

    def merged(self, forms: sp.csr_array) -> tuple[ParametricBlocks, sp.csr_array] | None:
        """With linear blocks that see the same form in the same way as one block. None if there are no such."""
        marks = np.round(forms @ np.sqrt(np.pi + np.arange(forms.shape[1])), _DIGITS)
        stays_apart = self.is_curved | self.is_pathless
        keys = np.column_stack([np.abs(marks), self.moves_costs, stays_apart * (1 + np.arange(self.count))])
        _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        signs = np.where(marks * marks[first][group] < 0, -1.0, 1.0)
        if len(first) == self.count or (abs(forms - forms[first[group]].multiply(signs[:, None])) > SAME_DATA).nnz:
            return None
        span = self.span[0][first], self.span[1][first]
        return replace(self, slope=self.slope * signs[self.block], block=group[self.block], span=span), forms[first]

    def part(self, blocks: Array) -> ParametricBlocks:
        """The given blocks, which are in order."""
        entries = np.flatnonzero(np.isin(self.block, blocks))
        y, rows = entries[entries < self.size], entries[entries >= self.size] - self.size
        return ParametricBlocks(
            hessian=self.hessian[y][:, y],
            cost=self.cost[y],
            matrix=self.matrix[rows][:, y],
            offset=self.offset[rows],
            is_equality=self.is_equality[rows],
            is_bound=self.is_bound[rows],
            slope=self.slope[entries],
            block=np.searchsorted(blocks, self.block[entries]),
            span=(self.span[0][blocks], self.span[1][blocks]),
            lacks_path=self.lacks_path[entries],
            moved=self.moved[entries],
        )


def parametric(form: StandardForm, boxes: Boxes) -> tuple[ParametricBlocks, sp.csr_array] | str:
    """The blocks and the matrix of their forms, or the obstacle. The followers are convex and continuous."""
    x, followers = form.leader.symbol, form.followers
    ys = [level.symbol for level in followers]
    for level in followers:
        if term := level.term_above(1, rows_only=True):
            return f"{term}, which is not linear"
        if term := level.term_above(2):
            return f"{term}, which is not quadratic"
    rows = stack(part for level in followers for part in (level.g, level.equalities))
    slopes = gradient(add([level.objective for level in followers]), *ys)
    on_rows, on_slopes = Tape(rows), Tape(slopes)
    matrix, hessian = on_rows.slopes(ys), on_slopes.slopes(ys)
    blocks = components(sp.vstack([abs(hessian) + sp.eye_array(slopes.size), abs(matrix)]))
    seen = sp.vstack([on_slopes.slopes([x]), on_rows.slopes([x])], format="csr")
    forms, slope = _factors(seen, blocks.of_row, blocks.count)
    errors = abs(seen - forms[blocks.of_row].multiply(slope[:, None])).sum(axis=1)
    counts = [(level.inequalities.size, level.g.size - level.inequalities.size, level.v.size) for level in followers]
    kind = join(np.repeat(np.arange(3), sizes) for sizes in counts)
    model = ParametricBlocks(
        hessian=hessian,
        cost=slopes.constant,
        matrix=matrix,
        offset=rows.constant,
        is_equality=kind == 2,
        is_bound=kind == 1,
        slope=slope,
        block=blocks.of_row,
        span=row_ranges(forms, boxes[x]),
        lacks_path=np.zeros(len(slope), dtype=bool),
        moved=sp.csr_array(seen.shape),
    )
    sees_several = model.holds(errors > SAME_DATA * np.abs(slope))
    is_wide = model.span[1] - model.span[0] > FAR
    moves_both = model.moves_costs & model.holds((slope != 0) & (np.arange(len(slope)) >= model.size))
    model, kept_forms = model.without_paths(sees_several | is_wide | moves_both, forms)
    if model.has_enough_paths:
        return replace(model, moved=keep_entries(seen, np.repeat(model.lacks_path, np.diff(seen.indptr)))), kept_forms
    for block in np.flatnonzero(sees_several)[:1]:
        both = np.unique(seen[blocks.of_row == block].indices)
        return f"one part of the followers depends on {x.label(both[0])} and {x.label(both[-1])} as separate parameters"
    for block in np.flatnonzero(is_wide)[:1]:
        widest = max(forms[[block]].indices, key=lambda entry: boxes[x][1][entry] - boxes[x][0][entry])
        return f"the followers depend on {x.label(widest)}, which has no bound of moderate size"
    return f"{x.label(forms[[moves_both.argmax()]].indices[0])} moves both costs and constraints of the same variables"


def _factors(seen: sp.csr_array, block: Array, count: int) -> tuple[sp.csr_array, Array]:
    """For each block its first row that is not zero, of length one; and each row's multiple of that."""
    filled = np.flatnonzero(np.diff(seen.indptr))
    blocks, first = np.unique(block[filled], return_index=True)
    lengths = np.sqrt(seen[filled[first]].power(2).sum(axis=1))
    forms = sp.csr_array(sp.csr_array((1 / lengths, (blocks, filled[first])), (count, len(block))) @ seen)
    return forms, seen.multiply(forms[block]).sum(axis=1)
