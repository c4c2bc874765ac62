"""The algebra of second-order cones (Vandenberghe, 2010), for many at once. An inequality is a cone of one entry.

A cone's first entry is its head, and the others are its tail. Its eigenvalues are the head plus and minus the tail's
length, so a vector is inside where both are positive.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.ir.expression import Array


class SecondOrderCones:
    """They lie one after another in a vector, with these dimensions."""

    def __init__(self, dimensions: Array) -> None:
        self.count, self.heads = len(dimensions), np.cumsum(dimensions) - dimensions
        self.of_entry = np.repeat(np.arange(self.count), dimensions)
        self.identity = np.bincount(self.heads, minlength=len(self.of_entry)).astype(float)
        self.is_tail = 1.0 - self.identity
        members = sp.eye_array(self.count, format="csr")[self.of_entry]
        self.blocks = sp.csr_array(members @ members.T)
        self.pairs = self.blocks.tocoo().coords

    def tail_dot(self, first: Array, second: Array) -> Array:
        return np.bincount(self.of_entry, first * second * self.is_tail, self.count)

    def eigenvalues(self, vector: Array) -> tuple[Array, Array]:
        """The larger and the smaller."""
        length = np.sqrt(self.tail_dot(vector, vector))
        return vector[self.heads] + length, vector[self.heads] - length

    def product(self, first: Array, second: Array) -> Array:
        """Jordan's, which is zero for complementary vectors."""
        tails = first[self.heads][self.of_entry] * second + second[self.heads][self.of_entry] * first
        tails[self.heads] = first[self.heads] * second[self.heads] + self.tail_dot(first, second)
        return tails

    def quotient(self, product: Array, factor: Array) -> Array:
        """The other factor of a product."""
        heads = factor[self.heads] * product[self.heads] - self.tail_dot(factor, product)
        heads /= np.multiply(*self.eigenvalues(factor))
        other = (product - heads[self.of_entry] * factor) / factor[self.heads][self.of_entry]
        other[self.heads] = heads
        return other

    def room(self, inside: Array, direction: Array) -> float:
        """The longest step that stays in all cones."""
        root, unit = self._normalised(inside)
        heads = unit[self.heads] * direction[self.heads] - self.tail_dot(unit, direction)
        tails = direction - ((heads + direction[self.heads]) / (unit[self.heads] + 1))[self.of_entry] * unit
        return float(1 / np.max((np.sqrt(self.tail_dot(tails, tails)) - heads) / root, initial=1e-300))

    def scaling(self, slack: Array, multipliers: Array) -> Scaling:
        """Nesterov and Todd's W, with `W W multipliers = slack`."""
        (top, first), (bottom, second) = self._normalised(slack), self._normalised(multipliers)
        middle = first + second * (self.identity - self.is_tail)
        middle /= np.sqrt(2 + 2 * np.bincount(self.of_entry, first * second, self.count))[self.of_entry]
        size, stretch = np.sqrt(top / bottom), self.eigenvalues(middle)[0]
        return Scaling(self, self._axis(middle), size * stretch, size / stretch, size)

    def final_scaling(self, slack: Array, multipliers: Array) -> Scaling:
        """The limit of W on the central path. `W W` then says how a solution's slack moves with its multipliers."""
        (slack_up, slack_down), (dual_up, dual_down) = self.eigenvalues(slack), self.eigenvalues(multipliers)
        squares = slack_up / dual_down, slack_down / dual_up, slack[self.heads] / multipliers[self.heads]
        return Scaling(self, self._axis(slack - multipliers), *np.sqrt(np.abs(squares)))

    def _normalised(self, inside: Array) -> tuple[Array, Array]:
        root = np.sqrt(np.multiply(*self.eigenvalues(inside)))
        return root, inside / root[self.of_entry]

    def _axis(self, vector: Array) -> Array:
        length = np.sqrt(self.tail_dot(vector, vector))
        return vector * self.is_tail / np.where(length > 0, length, 1.0)[self.of_entry]


@dataclass(frozen=True)
class Scaling:
    """A symmetric matrix for each cone, by its eigenvalues: on (1, axis), on (1, -axis), and `across` those."""

    cones: SecondOrderCones
    axis: Array
    along: Array
    against: Array
    across: Array

    def mapped(self, function: Callable[[Array], Array]) -> Scaling:
        return Scaling(self.cones, self.axis, *map(function, (self.along, self.against, self.across)))

    def __matmul__(self, vector: Array) -> Array:
        cones, cone = self.cones, self.cones.of_entry
        on_axis = cones.tail_dot(self.axis, vector)
        along = self.along * (vector[cones.heads] + on_axis) / 2
        against = self.against * (vector[cones.heads] - on_axis) / 2
        image = self.across[cone] * (vector - on_axis[cone] * self.axis) + (along - against)[cone] * self.axis
        image[cones.heads] = along + against
        return image

    def matrix(self) -> sp.csr_array:
        cones, (row, column) = self.cones, self.cones.pairs
        cone, up, down = cones.of_entry[row], cones.identity + self.axis, cones.identity - self.axis
        entries = (self.along[cone] * up[row] * up[column] + self.against[cone] * down[row] * down[column]) / 2
        entries += self.across[cone] * ((row == column) * cones.is_tail[row] - self.axis[row] * self.axis[column])
        return sp.csr_array((entries, cones.blocks.indices, cones.blocks.indptr), shape=cones.blocks.shape)
