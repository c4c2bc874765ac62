"""Problems from an MPS or LP file and its AUX file."""

from bilevel_dsl.formats.files import read_instance
from bilevel_dsl.model.linear import to_levels
from bilevel_dsl.model.problem import Problem
from bilevel_dsl.saving import PathLike


def read(
    path: PathLike, aux: PathLike | None = None, *, pessimistic: bool = False, encoding: str | None = None
) -> Problem:
    """Reads an MPS or LP file, gzipped or not, and its AUX file, which by default lies beside it.

    The leader's columns become the vector `problem.leader.variables[0]`, and the follower's
    `problem.followers[0].variables[0]`. Each has its columns' names in `entry_names`.
    `encoding` names the code page of files that are not Unicode.
    """
    return Problem(*to_levels(read_instance(path, aux, encoding=encoding)), pessimistic=pessimistic)
