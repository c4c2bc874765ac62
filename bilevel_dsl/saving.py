"""Writes files atomically."""

import gzip
import os
import secrets
from collections.abc import Mapping
from pathlib import Path

from bilevel_dsl.errors import FormatError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise FormatError(f"A path is needed, not {path!r}.")
    return Path(path)


def write_atomically(contents: Mapping[Path, str]) -> None:
    """Every file is written in full beside its target before any target is replaced. `.gz` is compressed."""
    drafts: dict[Path, Path] = {}
    try:
        for path, text in contents.items():
            if path.is_dir():
                raise IsADirectoryError(0, "it is a directory")
            target = path.resolve()
            drafts[target] = target.with_name(f".{secrets.token_hex(8)}.tmp")
            with open(drafts[target], "xb") as file:
                file.write(gzip.compress(text.encode(), mtime=0) if path.suffix.lower() == ".gz" else text.encode())
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            os.replace(draft, path)
    except OSError as error:
        raise FormatError(f"{path} cannot be written: {error.strerror or error}.") from error
    finally:
        for draft in drafts.values():
            if os.path.lexists(draft):
                draft.unlink()
