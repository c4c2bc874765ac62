"""The elementwise operations of the IR: each one's value, domain, and shape over an interval."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf, expit, xlogy


class Shape(NamedTuple):
    """What holds of an operation on all of an interval, entry by entry."""

    convex: Any
    concave: Any
    rising: Any
    falling: Any


@dataclass(frozen=True)
class Operation:
    """`formula` takes a module (NumPy or CasADi), the arguments and the exponent.

    `numeric` replaces it for NumPy where that is more accurate. `turns` lists the points at which the function
    changes direction.
    """

    formula: Callable[..., Any]
    shape: Callable[[Any, Any, float], Shape]
    numeric: Callable[..., Any] | None = None
    turns: tuple[float, ...] = ()

    def evaluate(self, module: Any, arguments: Sequence[Any], exponent: float) -> Any:
        if module is np and self.numeric:
            return self.numeric(*arguments)
        return self.formula(module, *arguments, exponent)


def needs_nonnegative(operation: str, exponent: float) -> bool:
    """Whether the argument is restricted to [0, inf). A whole-number power is a polynomial on the whole line."""
    return operation in ("log", "entr") or (operation == "power" and (exponent < 0 or exponent % 1 != 0))


def _power(low: Any, high: Any, exponent: float) -> Shape:
    if needs_nonnegative("power", exponent):
        return Shape(not 0 < exponent < 1, 0 < exponent < 1, exponent > 0, exponent < 0)
    return (_bowl if exponent % 2 == 0 else _steepening)(low, high, exponent)


def _bowl(low: Any, high: Any, _: float) -> Shape:
    return Shape(True, False, low >= 0, high <= 0)


def _steepening(low: Any, high: Any, _: float) -> Shape:
    return Shape(low >= 0, high <= 0, True, False)


def _flattening(low: Any, high: Any, _: float) -> Shape:
    return Shape(high <= 0, low >= 0, True, False)


def _sine(low: Any, high: Any, _: float) -> Shape:
    def within(start: float) -> Any:
        return high <= start + np.pi + 2 * np.pi * np.floor((low - start) / (2 * np.pi))

    return Shape(within(np.pi), within(0.0), within(-np.pi / 2), within(np.pi / 2))


def _tangent(low: Any, high: Any, _: float) -> Shape:
    centre = np.pi * np.round(low / np.pi)
    unbroken = high < centre + np.pi / 2
    return Shape(unbroken & (low >= centre), high <= centre, unbroken, False)


def _reciprocal(low: Any, high: Any, _: float) -> Shape:
    return Shape(low >= 0, high <= 0, False, (low >= 0) | (high <= 0))


def _always(*shape: bool) -> Callable[[Any, Any, float], Shape]:
    return lambda *_: Shape(*shape)


def _logaddexp(module: Any, a: Any, b: Any, _: float) -> Any:
    larger = module.if_else(a >= b, a, b)
    return larger + module.log(module.exp(a - larger) + module.exp(b - larger))


OPERATIONS: dict[str, Operation] = {
    "multiply": Operation(lambda m, a, b, _: a * b, _always(False, False, False, False)),
    "power": Operation(lambda m, a, exponent: a**exponent, _power, turns=(0.0,)),
    "reciprocal": Operation(lambda m, a, _: 1 / a, _reciprocal),
    "exp": Operation(lambda m, a, _: m.exp(a), _always(True, False, True, False)),
    "log": Operation(lambda m, a, _: m.log(a), _always(False, True, True, False)),
    "entr": Operation(
        lambda m, a, _: -a * m.log(a + 1e-300),
        lambda low, high, _: Shape(False, True, high <= 1 / np.e, low >= 1 / np.e),
        lambda a: -xlogy(a, a),
        turns=(1 / np.e,),
    ),
    "logaddexp": Operation(_logaddexp, _always(True, False, True, False), np.logaddexp),
    "sigmoid": Operation(lambda m, a, _: (1 + m.tanh(a / 2)) / 2, _flattening, expit),
    "abs": Operation(lambda m, a, _: m.fabs(a), _bowl, turns=(0.0,)),
    "sin": Operation(lambda m, a, _: m.sin(a), _sine),
    "cos": Operation(lambda m, a, _: m.cos(a), lambda low, high, _: _sine(low + np.pi / 2, high + np.pi / 2, 0)),
    "tan": Operation(lambda m, a, _: m.tan(a), _tangent),
    "sinh": Operation(lambda m, a, _: m.sinh(a), _steepening),
    "cosh": Operation(lambda m, a, _: m.cosh(a), _bowl, turns=(0.0,)),
    "tanh": Operation(lambda m, a, _: m.tanh(a), _flattening),
    "asinh": Operation(lambda m, a, _: m.asinh(a), _flattening),
    "atanh": Operation(lambda m, a, _: m.atanh(a), _steepening),
    "normcdf": Operation(lambda m, a, _: (1 + m.erf(a / 2**0.5)) / 2, _flattening, lambda a: (1 + erf(a / 2**0.5)) / 2),
}
