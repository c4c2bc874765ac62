"""Checks the user's `solver_options` for one solver, before any solve.

A setting passes if the solver knows it, if no pattern in the backend's table of refusals matches its name, and if the
solver accepts its value. The reasons that several tables share are here.
"""

import difflib
import io
import re
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from numbers import Integral, Real
from typing import Any

import numpy as np

from bilevel_dsl.errors import OptionError

TOLERANCE = "proofs rest on the solver's tolerances and on its infinity. Use gap_tolerance= for a looser proof"
GAP = "a search that ends there would pass for a complete one. Use gap_tolerance="
CUTOFF = "what it cuts off would pass for infeasible. Give the variables a good .value, or use gap_tolerance="
TIME = "each solve gets what is left of the whole call's limit. Use time_limit= or work_limit="
UNVETTED = "it is not known to keep a proof valid. Leave it out"

_WANTED = {bool: "True or False", int: "a whole number", float: "a number", str: "a string"}
_STDOUT = threading.Lock()


def check(
    solver: str,
    options: Mapping[str, Any],
    names: Collection[str] | None,
    refused: Mapping[str, str],
    accept: Callable[[str, Any], Any],
) -> dict[str, Any]:
    """The settings with their values as `accept` returns them. It raises if the solver does not take one.

    `names` are those that the solver knows, if it can list them. `refused` gives the reason for each pattern.
    """
    checked = {}
    for name, value in options.items():
        if names is not None and name not in names:
            hint = "".join(f" Did you mean {near!r}?" for near in difflib.get_close_matches(name, names, 1, 0.7))
            raise OptionError(f"{solver} has no setting {name!r}.{hint} Correct it in solver_options.")
        for pattern, reason in refused.items():
            if re.fullmatch(pattern, name, re.IGNORECASE):
                raise OptionError(f"solver_options cannot set {solver}'s {name!r}: {reason}.")
        try:
            checked[name] = accept(name, value.item() if isinstance(value, np.generic) else value)
        except Exception as error:  # Each library has its own, and PySCIPOpt raises the base class.
            raise OptionError(f"{solver} does not take {name!r} = {value!r} in solver_options: {error}") from None
    return checked


def typed(value: Any, kind: type, least: float = -np.inf, most: float = np.inf) -> Any:
    """The value as a bool, int, float or str. The libraries' own conversions would round it, or take any as true."""
    if kind in (int, float):
        fits = isinstance(value, Real) and not isinstance(value, bool) and not np.isnan(float(value))
        fits = fits and (kind is float or isinstance(value, Integral) or float(value).is_integer())
    else:
        fits = isinstance(value, kind) or (kind is bool and isinstance(value, Integral) and value in (0, 1))
    if not fits:
        raise ValueError(f"it must be {_WANTED.get(kind, kind.__name__)}.")
    if kind in (int, float) and not least <= value <= most:
        raise ValueError(f"it must be between {least:g} and {most:g}.")
    return kind(value)


@contextmanager
def output_hidden() -> Iterator[None]:
    """For a library that prints its complaints through Python. Two threads must not swap the stream at once."""
    with _STDOUT, redirect_stdout(io.StringIO()):
        yield
