"""Runs the code in the README and the manual, page by page, and compares it with the output shown."""

import re
import shlex
import tomllib
from dataclasses import fields
from pathlib import Path

import pytest
from models import bard

from bilevel_dsl.cli.main import main
from bilevel_dsl.compiler.rules import atoms
from bilevel_dsl.methods.options import Options
from bilevel_dsl.solving import strategy
from bilevel_dsl.solving.history import Iteration

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def install(folder, metadata):
    """What pip leaves behind for a package with these entry points."""
    ((group, entries),) = tomllib.loads(metadata)["project"]["entry-points"].items()
    (info := folder / "outside-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: outside\nVersion: 1\n")
    (info / "entry_points.txt").write_text("\n".join([f"[{group}]", *(f"{k} = {v}" for k, v in entries.items())]))


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in text(page)])
def test_the_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names, printed = {}, ""
    for language, code in BLOCK.findall(text(page)):
        if module := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / module[1]).write_text(code)
        elif language == "toml":
            install(tmp_path, code)
            monkeypatch.syspath_prepend(tmp_path)
        elif language == "python":
            exec(compile(code, page, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "text":
            assert code in printed
        else:
            commands = [shlex.split(line)[1:] for line in code.splitlines() if line.startswith("bilevel ")]
            assert [main(command) for command in commands] == [0] * len(commands)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", BLOCK.sub("", text(page))):
        path = PAGES[page].parent / target
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(path.name), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_table_of_atoms_is_the_compilers():
    assert atoms.markdown_table() in text("modelling.md")


def test_every_option_is_listed_with_its_default():
    listed = dict(re.findall(r"^\| `(\w+)` \| `([^`]+)` \|", text("solving.md"), re.MULTILINE))
    assert {name: eval(default) for name, default in listed.items()} == {f.name: f.default for f in fields(Options)}


def test_the_table_of_classes_is_the_strategys():
    assert strategy.markdown_table() in text("solving.md")


def test_every_field_of_the_history_is_listed():
    table = text("solving.md").split("## History")[1].split("##")[0]
    assert {field.name for field in fields(Iteration)} <= set(re.findall(r"`(\w+)`", table))


def test_a_program_has_all_that_the_contract_with_backends_names():
    program = bard()[0].compile("mpec")
    table = text("backends.md").split("| From `program` | Gives |")[1].split("\n\n")[0]
    named = [re.findall(r"`(\w+)", row.split("|")[1]) for row in table.splitlines()[2:]]
    assert all(hasattr(program, name) or hasattr(program.derivatives, name) for row in named for name in row)
    assert program.pair_count == 4  # Three rows and the sign of y.
