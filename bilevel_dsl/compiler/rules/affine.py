"""Rules for cvxpy's affine atoms, and for products."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.promote import Promote

from bilevel_dsl.compiler.scope import Scope, Tensor, check_size
from bilevel_dsl.ir.expression import Array, Expression, add, apply, lift, stack


def rearrange(scope: Scope, atom: Any, *arguments: Tensor) -> Expression:
    """Any atom that only moves entries about. Running it on their positions shows where each one goes."""
    if isinstance(atom, Promote):
        return arguments[0].broadcast(atom.shape)
    starts = np.cumsum([1, *(argument.size for argument in arguments)])
    moved = atom.numeric([argument.indices + float(start) for argument, start in zip(arguments, starts, strict=False)])
    sources = np.ravel(moved.toarray() if sp.issparse(moved) else moved, order="F").astype(np.int64) - 1
    entries = stack(argument.expression for argument in arguments)
    return (
        stack([entries, lift(0.0)])[np.where(sources < 0, entries.size, sources)]
        if (sources < 0).any()
        else entries[sources]
    )


def same(scope: Scope, atom: Any, argument: Tensor) -> Expression:
    return argument.expression


def zero(scope: Scope, atom: Any, argument: Tensor) -> Expression:
    return lift(np.zeros(argument.size))


def negate(scope: Scope, atom: Any, argument: Tensor) -> Expression:
    return -argument.expression


def plus(scope: Scope, atom: Any, *arguments: Tensor) -> Expression:
    return add([argument.broadcast(atom.shape) for argument in arguments])


def times(scope: Scope, atom: Any, left: Tensor, right: Tensor) -> Expression:
    return left.broadcast(atom.shape) * right.broadcast(atom.shape)


def divide(scope: Scope, atom: Any, left: Tensor, right: Tensor) -> Expression:
    return left.broadcast(atom.shape) * apply("reciprocal", right.broadcast(atom.shape))


def total(scope: Scope, atom: Any, argument: Tensor) -> Expression:
    if atom.axis is None:
        return argument.expression.sum()
    groups = argument.groups(atom.axis)
    return groups.sum(groups.entries)


def trace(scope: Scope, atom: Any, argument: Tensor) -> Expression:
    diagonals = np.diagonal(argument.indices, axis1=-2, axis2=-1)
    index = diagonals.ravel(order="F")
    return argument.expression[index].scatter(np.arange(len(index)) % atom.size, atom.size)


def cumulative_sum(scope: Scope, atom: Any, argument: Tensor) -> Expression:
    flat = atom.axis is None or not argument.shape
    lines = argument.indices.ravel()[None] if flat else np.moveaxis(argument.indices, atom.axis, -1)
    length = lines.shape[-1]
    check_size(argument.size * (length + 1) // 2, "cumsum")
    later, earlier = np.tril_indices(length)
    targets = np.arange(length)[None] if flat else lines
    coordinates = targets[..., later].ravel(), lines[..., earlier].ravel()
    return argument.expression.transform(sp.csr_array((np.ones(len(coordinates[0])), coordinates), (atom.size,) * 2))


def matrix_product(scope: Scope, atom: Any, left: Tensor, right: Tensor) -> Expression:
    if not (left.shape and right.shape):
        return times(scope, atom, left, right)
    return matmul(left, right)


def matmul(left: Tensor, right: Tensor) -> Expression:
    """Pairs up the structurally nonzero entries that share a batch and an inner index."""
    inner = left.shape[-1]
    rows, columns = left.shape[-2] if len(left.shape) > 1 else 1, right.shape[-1] if len(right.shape) > 1 else 1
    shape = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    batches = math.prod(shape)
    if shape:
        left = Tensor((*shape, rows, inner), _stretch(left, (rows, inner), shape))
        right = Tensor((*shape, inner, columns), _stretch(right, (inner, columns), shape))
    elif len(left.shape) == len(right.shape) == 1 and not (left.is_numeric or right.is_numeric):
        return left.expression.dot(right.expression)
    elif left.is_numeric and columns == 1:
        return right.expression.transform(left.content.reshape(rows, inner))
    first, second = _support(left), _support(right)
    batch, row, shared = np.unravel_index(first[0], (batches, rows, inner), order="F")
    key, column = second[0] % (batches * inner), second[0] // (batches * inner)
    order = np.argsort(key, kind="stable")
    starts, stops = (np.searchsorted(key[order], batch + batches * shared, side=side) for side in ("left", "right"))
    counts = stops - starts
    check_size(int(counts.sum()), "A matrix product")
    i = np.repeat(np.arange(len(counts)), counts)
    j = order[np.arange(len(i)) + np.repeat(starts - np.cumsum(counts) + counts, counts)]
    return _products(
        first[1], i, second[1], j, batch[i] + batches * (row[i] + rows * column[j]), batches * rows * columns
    )


def kronecker(scope: Scope, atom: Any, left: Tensor, right: Tensor) -> Expression:
    first, second, i, j = _all_pairs(left, right)
    dimensions = max(len(left.shape), len(right.shape))
    outer, inner = ((1,) * (dimensions - len(side.shape)) + side.shape for side in (left, right))
    a, b = np.unravel_index(first[0][i], outer, order="F"), np.unravel_index(second[0][j], inner, order="F")
    position = [big * length + small for big, small, length in zip(a, b, inner, strict=True)]
    targets = np.ravel_multi_index(position, tuple(np.multiply(outer, inner)), order="F")
    return _products(first[1], i, second[1], j, np.asarray(targets), atom.size)


def convolution(scope: Scope, atom: Any, left: Tensor, right: Tensor) -> Expression:
    first, second, i, j = _all_pairs(left, right)
    return _products(first[1], i, second[1], j, first[0][i] + second[0][j], atom.size)


Support = tuple[Array, Expression]


def _support(tensor: Tensor) -> Support:
    """The positions and the values of the entries that are not identically zero."""
    if sp.issparse(tensor.content):
        entries = sp.coo_array(tensor.content)
        return np.asarray(np.ravel_multi_index(entries.coords, entries.shape, order="F")), lift(entries.data)
    expression = tensor.expression
    positions = np.flatnonzero(expression.varies() | (expression.constant != 0))
    return positions, expression[positions]


def _all_pairs(left: Tensor, right: Tensor) -> tuple[Support, Support, Array, Array]:
    first, second = _support(left), _support(right)
    check_size(len(first[0]) * len(second[0]), "A product")
    i, j = np.indices((len(first[0]), len(second[0]))).reshape(2, -1)
    return first, second, i, j


def _products(left: Expression, i: Array, right: Expression, j: Array, targets: Array, size: int) -> Expression:
    """Each product left[i] right[j], added to its target entry."""
    if right.is_constant:
        left, i, right, j = right, j, left, i
    if left.is_constant:
        return right.transform(sp.csr_array((left.constant[i], (targets, j)), shape=(size, right.size)))
    return (left[i] * right[j]).scatter(targets, size)


def _stretch(tensor: Tensor, matrix: tuple[int, int], batch: tuple[int, ...]) -> Expression:
    return Tensor((*tensor.shape[:-2], *matrix), tensor.expression).broadcast((*batch, *matrix))
