"""The reference lists all that is public and nothing else, with the code's own signatures."""

import inspect
import re
from dataclasses import fields
from enum import Enum
from pathlib import Path

import pytest
from models import bard

import bilevel_dsl as bl
from bilevel_dsl import ir
from bilevel_dsl.certify.ladder import Reason
from bilevel_dsl.certify.qualifications import Qualifications
from bilevel_dsl.certify.witness import Witness
from bilevel_dsl.ir.blocks import Blocks, Matrices
from bilevel_dsl.ir.derivatives import Derivatives
from bilevel_dsl.ir.program import LocalSolution
from bilevel_dsl.ir.quadratic import Quadratic
from bilevel_dsl.methods.options import Options
from bilevel_dsl.model.conflict import Conflict
from bilevel_dsl.solving.explanation import Explanation
from bilevel_dsl.solving.history import Iteration

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "reference.md").read_text(encoding="utf-8")
CELLS = " ".join(re.findall(r"^\| (`.*?`) \|", PAGE, re.MULTILINE))
LISTED = re.findall(r"`([\w.]+)\.(\w+)(\(.*?\))?`", CELLS)

MODULES = {"bl": bl, "ir": ir, "bl.plot": bl.plot}
EXPORTED = [getattr(module, name) for module in MODULES.values() for name in module.__all__]
RETURNED = [Conflict, Explanation, LocalSolution, Iteration, Matrices, Qualifications, Reason, Witness]
CLASSES = {kind.__name__: kind for kind in EXPORTED + RETURNED if inspect.isclass(kind)}
# Of these, only what the contract with backends names is public.
PARTLY_PUBLIC = {kind.__name__: kind for kind in (Derivatives, Quadratic)}
OWNERS = MODULES | CLASSES | PARTLY_PUBLIC
INTERNAL = {"Program": {"linearise"}, "Request": {"of"}}
CONSTRUCTED = {bl.Leader, bl.Follower, bl.Problem, bl.Game, ir.Backend, ir.Solution}


def listed(owner):
    return {name for holder, name, _ in LISTED if holder == owner}


def members(kind):
    if issubclass(kind, Enum):
        return set(kind.__members__)
    bases = [base for base in kind.__mro__ if base.__module__.startswith("bilevel_dsl") and base is not Blocks]
    return {name for base in bases for name in [*vars(base), *inspect.get_annotations(base)] if name[0] != "_"}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name != "self"]
    return str(inspect.Signature(plain)).replace("'", '"')


def test_every_entry_is_read_once_and_has_a_known_owner():
    assert len(set(LISTED)) == CELLS.count("`") / 2
    assert {owner for owner, _, _ in LISTED} <= OWNERS.keys()


@pytest.mark.parametrize("module", MODULES)
def test_the_names_of_a_module_are_its_exports(module):
    assert listed(module) == set(MODULES[module].__all__)


def test_the_members_of_a_class_are_its_public_ones():
    inherited = listed("Program") & set(dir(Blocks))
    for name, kind in CLASSES.items():
        public = members(kind) - INTERNAL.get(name, set())
        assert listed(name) == public | (inherited if kind is bl.Program else set()), name


def test_the_parts_of_a_program_exist_and_are_in_the_contract_with_backends():
    program = bard()[0].compile("mpec")
    contract = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", (DOCS / "backends.md").read_text("utf-8")))))
    for part in (program, program.derivatives, program.quadratic_terms):
        names = listed(type(part).__name__) - members(bl.Program)
        assert names and names <= contract & set(dir(part))


def test_the_signatures_are_the_codes():
    for owner, name, shown in LISTED:
        found = getattr(OWNERS[owner], name, None)
        is_field = name in getattr(OWNERS[owner], "__dataclass_fields__", ())
        is_called = found in CONSTRUCTED if inspect.isclass(found) else inspect.isfunction(found) and not is_field
        assert shown == (signature(found) if is_called else ""), f"{owner}.{name}"


def test_the_further_options_are_all_named():
    sentence = PAGE.split("of `solve()` are")[1].split(".\n")[0]
    further = {field.name for field in fields(Options)} - inspect.signature(bl.Problem.solve).parameters.keys()
    assert set(re.findall(r"`(\w+)`", sentence)) == further
