"""Bilevel optimisation in cvxpy. A status is a promise, and every point is checked by solving the follower again."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bilevel_dsl.errors import BackendError, BilevelError, BilevelWarning, FormatError, ModelError, OptionError

if TYPE_CHECKING:
    from bilevel_dsl.certify.certificate import Certificate
    from bilevel_dsl.ir.program import Program
    from bilevel_dsl.levels.equilibrium import Equilibrium
    from bilevel_dsl.model.game import Game
    from bilevel_dsl.model.levels import Follower, Leader
    from bilevel_dsl.model.problem import Problem
    from bilevel_dsl.model.reading import read
    from bilevel_dsl.model.response import Response
    from bilevel_dsl.solving.result import Result
    from bilevel_dsl.verification.gate import Status
    from bilevel_dsl.verification.points import Verification

__version__ = "0.1.0"
__all__ = [
    "BackendError",
    "BilevelError",
    "BilevelWarning",
    "Certificate",
    "Equilibrium",
    "Follower",
    "FormatError",
    "Game",
    "Leader",
    "ModelError",
    "OptionError",
    "Problem",
    "Program",
    "Response",
    "Result",
    "Status",
    "Verification",
    "read",
]

# Loaded on first use, since importing cvxpy takes about a second.
_HOMES = {
    "Certificate": "certify.certificate",
    "Equilibrium": "levels.equilibrium",
    "Follower": "model.levels",
    "Game": "model.game",
    "Leader": "model.levels",
    "Problem": "model.problem",
    "Program": "ir.program",
    "Response": "model.response",
    "Result": "solving.result",
    "Status": "verification.claims",
    "Verification": "verification.points",
    "read": "model.reading",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(f"{__name__}.plot")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
