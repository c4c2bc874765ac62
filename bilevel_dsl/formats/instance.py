"""A linear bilevel program as its files hold it."""

from dataclasses import dataclass

import scipy.sparse as sp

from bilevel_dsl.ir.expression import Array


@dataclass(frozen=True)
class LinearProgram:
    """Optimise `cost @ w + constant` subject to `low <= matrix @ w <= high` and `lower <= w <= upper`."""

    name: str
    columns: list[str]
    rows: list[str]
    matrix: sp.csr_array
    low: Array
    high: Array
    lower: Array
    upper: Array
    integer: Array
    cost: Array
    constant: float = 0.0
    maximise: bool = False
    hessian: sp.csr_array | None = None
    """Adds w'(hessian)w / 2 to the objective."""
    is_ordered: bool = True
    """Whether the file declares its columns in an order. An LP file only mentions them."""


@dataclass(frozen=True)
class Instance:
    """The program has every column and row, and the leader's objective. The rest says which are the follower's."""

    program: LinearProgram
    follower_columns: Array
    follower_rows: Array
    follower_cost: Array
    follower_maximises: bool = False
