"""The pair of files: finding the second from the first, reading both, writing both."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

from bilevel_dsl.errors import BilevelWarning, FormatError
from bilevel_dsl.formats.auxiliary import read_auxiliary
from bilevel_dsl.formats.instance import Instance
from bilevel_dsl.formats.lp import is_lp, read_lp
from bilevel_dsl.formats.mps import read_mps
from bilevel_dsl.formats.text import Progress, Source, within_memory
from bilevel_dsl.formats.writer import auxiliary_text, mps_text, safe_names
from bilevel_dsl.saving import PathLike, as_path, write_atomically

_ENDINGS = (".aux", ".txt", ".aux.gz", ".txt.gz", ".txt.1", ".mps.aux")


def read_instance(
    path: PathLike, aux: PathLike | None = None, progress: Progress | None = None, encoding: str | None = None
) -> Instance:
    source = Source(as_path(path), progress, encoding)
    with within_memory(source.path):
        in_lp = is_lp(source)
        program = read_lp(source) if in_lp else read_mps(source)
    if source.is_guessed and not all(map(str.isascii, program.columns)):
        message = (
            f"{source.path} is not UTF-8, so its names were read as Latin-1 and may be garbled. The model is not "
            "affected. Name the code page with encoding= or --encoding."
        )
        warnings.warn(message, BilevelWarning, stacklevel=3)
    auxiliary = Source(model_files(path, aux)[1], encoding=encoding)
    with within_memory(auxiliary.path):
        instance = read_auxiliary(auxiliary, program)
    if program.maximise and not in_lp:
        message = "The leader maximises, as OBJSENSE says. MibS ignores that section, so its results will differ."
        warnings.warn(message, BilevelWarning, stacklevel=3)
    return instance


def model_files(path: PathLike, aux: PathLike | None) -> tuple[Path, Path]:
    return as_path(path), _beside(as_path(path)) if aux is None else as_path(aux)


def write_instance(instance: Instance, path: PathLike) -> None:
    model = as_path(path)
    if not model.name.lower().removesuffix(".gz").endswith(".mps"):
        raise FormatError(f"{model} must end in .mps or .mps.gz; the .aux file is written beside it.")
    program = instance.program
    program = replace(
        program, name=safe_names([_stem(model)])[0], columns=safe_names(program.columns), rows=safe_names(program.rows)
    )
    auxiliary = auxiliary_text(replace(instance, program=program), model.name)
    write_atomically({model: mps_text(program), model.with_name(_stem(model) + ".aux"): auxiliary})


def _stem(model: Path) -> str:
    name = model.name
    for ending in (".gz", ".mps.aux", ".mps"):
        name = name[: -len(ending)] if name.lower().endswith(ending) else name
    return name


def _beside(model: Path) -> Path:
    stems = dict.fromkeys([_stem(model), Path(_stem(model)).stem][: 1 + (".mps" not in model.name.lower())])
    for name in (stem + spelt for stem in stems for ending in _ENDINGS for spelt in (ending, ending.upper())):
        if name != model.name and os.path.isfile(model.with_name(name)):
            return model.with_name(name)
    raise FormatError(f"{model}: no {[*stems][-1]}.aux or .txt lies beside it. Name the AUX file with aux= or --aux.")
