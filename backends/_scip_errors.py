"""Keeps SCIP's error messages off the terminal, for our own solves only.

SCIP prints errors through one hook for the whole process, whatever a model's output is set to. Ours drops those that
arise in a thread while it is inside `errors_hidden`, and passes on the rest.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import pyscipopt

_thread = threading.local()


@ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
def _print_error(data: int | None, file: int | None, message: bytes | None) -> None:
    if message and not getattr(_thread, "is_ours", False):
        with suppress(OSError):
            os.write(2, message)


@cache
def _install() -> None:
    """PySCIPOpt has no way to set the hook, so it is looked up in the library. Where it is hidden, errors show."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(pyscipopt.scip.__file__).SCIPmessageSetErrorPrinting(_print_error, None)


@contextmanager
def errors_hidden() -> Iterator[None]:
    _install()
    before, _thread.is_ours = getattr(_thread, "is_ours", False), True
    try:
        yield
    finally:
        _thread.is_ours = before
