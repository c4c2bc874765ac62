"""The value and the slopes of an atom that has no formula in the IR, such as an eigenvalue. cvxpy computes them."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.ir.expression import Array

# An argument may lie outside the atom's domain by this share of its size, which is what a solver leaves.
_DOMAIN = 1e-6
# The numbers pass through cvxpy variables, which threads would otherwise share.
_LOCK = threading.RLock()


class Oracle:
    """`atom` is a cvxpy atom of constants and of the `variables`, whose entries make up the argument in order."""

    def __init__(self, atom: Any, variables: Sequence[Any]) -> None:
        self._atom, self._variables, self._domain = atom, variables, atom.domain

    def _assign(self, argument: Array) -> None:
        ends = np.cumsum([variable.size for variable in self._variables])
        for variable, entries in zip(self._variables, np.split(argument, ends[:-1]), strict=True):
            variable.save_value(variable.project(entries.reshape(variable.shape, order="F")))

    def value(self, argument: Array) -> Array:
        """NaN outside the domain. The argument may have a second axis, over many points."""
        if argument.ndim > 1:
            return np.column_stack([self.value(column) for column in argument.T])
        with _LOCK, np.errstate(all="ignore"):
            try:
                self._assign(argument)
                if all(np.max(row.residual) <= _DOMAIN * np.abs(argument).max() for row in self._domain):
                    return np.ravel(self._atom.value, order="F").astype(float)
            except (AssertionError, ValueError, np.linalg.LinAlgError):
                pass
        return np.full(self._atom.size, np.nan)

    def jacobian(self, argument: Array) -> sp.csr_array:
        """By differences if cvxpy has no gradient for the atom, and zero on the edge of its domain."""
        with _LOCK, np.errstate(all="ignore"):
            try:
                self._assign(argument)
                slopes = self._atom.grad
            except (NotImplementedError, ValueError, np.linalg.LinAlgError):
                return self._differences(argument)
        parts = [slopes.get(variable) for variable in self._variables]
        if any(part is None for part in parts):
            return sp.csr_array((self._atom.size, len(argument)))
        return sp.hstack([sp.csr_array(p if sp.issparse(p) else np.atleast_2d(p)).T for p in parts], format="csr")

    def _differences(self, argument: Array) -> sp.csr_array:
        step, columns = _DOMAIN * (np.abs(argument).max() or 1.0), []
        for index in range(len(argument)):
            move = np.where(np.arange(len(argument)) == index, step, 0.0)
            columns.append((self.value(argument + move) - self.value(argument - move)) / (2 * step))
        return sp.csr_array(np.nan_to_num(np.column_stack(columns)))
