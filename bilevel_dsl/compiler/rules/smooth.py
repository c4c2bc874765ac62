"""Rules for atoms that are differentiable inside their domains."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from bilevel_dsl.compiler.rules.affine import matmul
from bilevel_dsl.compiler.scope import Scope, Tensor
from bilevel_dsl.ir.expression import Expression, apply, lift
from bilevel_dsl.ir.operations import needs_nonnegative


def elementwise(operation: str, radius: float = np.inf) -> Callable[..., Expression]:
    """The atom is this operation of the IR, on arguments no larger than `radius` in magnitude."""

    def rule(scope: Scope, atom: Any, argument: Tensor) -> Expression:
        if needs_nonnegative(operation, 0.0):
            scope.require(argument.expression)
        if np.isfinite(radius):
            scope.require(radius - argument.expression, radius + argument.expression)
        return apply(operation, argument.expression)

    return rule


def power(scope: Scope, atom: Any, base: Tensor) -> Expression:
    exponent = float(atom.p.value)
    if needs_nonnegative("power", exponent):
        scope.require(base.expression)
    return base.expression**exponent


def log1p(scope: Scope, atom: Any, argument: Tensor) -> Expression:
    scope.require(1.0 + argument.expression)
    return apply("log", 1.0 + argument.expression)


def logistic(scope: Scope, atom: Any, argument: Tensor) -> Expression:
    return apply("logaddexp", argument.expression, lift(0.0))


def xexp(scope: Scope, atom: Any, argument: Tensor) -> Expression:
    scope.require(argument.expression)
    return argument.expression * apply("exp", argument.expression)


def log_sum_exp(scope: Scope, atom: Any, argument: Tensor) -> Expression:
    return argument.groups(atom.axis).fold(lambda a, b: apply("logaddexp", a, b))


def product(scope: Scope, atom: Any, argument: Tensor) -> Expression:
    return argument.groups(atom.axis).fold(operator.mul)


def quad_form(scope: Scope, atom: Any, vector: Tensor, matrix: Tensor) -> Expression:
    return vector.expression.dot(matmul(matrix, Tensor((vector.size,), vector.expression)))
