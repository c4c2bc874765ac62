"""The errors and the warning that the package raises on purpose."""

import difflib
from collections.abc import Iterable


class BilevelError(Exception):
    """The base of every error raised on purpose."""


class ModelError(BilevelError):
    """The model is malformed, or uses something that cannot be compiled."""


class OptionError(BilevelError):
    """An argument is unknown, out of range, or unsuited to the model."""


class BackendError(BilevelError):
    """A backend is not installed, or cannot take the program."""


class FormatError(BilevelError):
    """A file cannot be read or written."""


class BilevelWarning(UserWarning):
    """The solve goes on, but an assumption behind it could not be proved."""


def unknown(kind: str, name: object, valid: Iterable[str]) -> str:
    """The message for a name that is not among the valid ones, with the nearest of them."""
    names = sorted(valid)
    folded = {known.lower(): known for known in names}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.7)
    nearest = nearest or [known for known in folded if len(str(name)) > 3 and str(name).lower() in known]
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}."
