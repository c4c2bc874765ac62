"""The fixed format, whose names may hold spaces, and a quadratic objective. The follower takes y = max(3 - x, 0)."""

import pytest

import bilevel_dsl as bl
from bilevel_dsl.cli.main import main


def card(kind="", first="", second="", value=""):
    return f" {kind:<2} {first:<8}  {second:<8}  {value:>12}".rstrip()


def saved(folder, x="BUY X", y="MAKE  Y", row="MIN SUM", more=(), top=2):
    lines = ["NAME", "ROWS", card("N", "COST"), card("G", row), "COLUMNS", card("", x, "COST", 1), card("", x, row, 1)]
    lines += [card("", y, "COST", 2), card("", y, row, 1), "RHS", card("", "RHS", row, 3)]
    lines += ["BOUNDS", card("UP", "BND", x, top), card("UP", "BND", y, 2), *more, "ENDATA"]
    (folder / "model.mps").write_text("\n".join(lines))
    (folder / "model.aux").write_text(f"@NUMVARS\n1\n@NUMCONSTRS\n1\n@VARSBEGIN\n{y} 1\n@CONSTRSBEGIN\n{row}\n")
    return str(folder / "model.mps")


def test_names_with_spaces_in_all_three_files(tmp_path):
    path, solution = saved(tmp_path), str(tmp_path / "model.sol")
    problem = bl.read(path)
    assert problem.solve().value == pytest.approx(4)
    assert problem.followers[0].variables[0].entry_names == ("MAKE  Y",)
    assert main(["solve", path, "--solution", solution]) == main(["check", path, "--solution", solution]) == 0


def test_the_fault_of_a_fixed_file_is_the_one_reported(tmp_path):
    with pytest.raises(bl.FormatError, match="line 15: the column 'NO Z'"):
        bl.read(saved(tmp_path, more=[card("UP", "BND", "NO Z", 1)]))


@pytest.mark.parametrize("lines", [["QUADOBJ", " x x 8", " y x 1"], ["QMATRIX", " x x 8", " y x 1", " x y 1"]])
def test_a_quadratic_objective(tmp_path, lines):
    """4 x^2 + x y + x + 2 y is 3 x^2 + 2 x + 6 on [1, 2]."""
    result = bl.read(saved(tmp_path, "x", "y", "row", lines)).solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(11))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["QUADOBJ", " x y 1", " y x 1"], "line 17.*listed twice"),
        (["QMATRIX", " x y 1"], "not symmetric"),
        (["QUADOBJ", " x z 1"], "line 16: the column 'z'"),
        (["QUADOBJ", " x x 1", "QMATRIX", " y y 1"], "both"),
    ],
)
def test_a_faulty_hessian(tmp_path, lines, cause):
    with pytest.raises(bl.FormatError, match=cause):
        bl.read(saved(tmp_path, "x", "y", "row", lines))


def test_the_command_names_a_conflict_and_writes_a_program(tmp_path, capsys):
    path = saved(tmp_path, top=0.5)
    assert main(["solve", path]) == 5
    printed = capsys.readouterr().out
    assert all(part in printed for part in ("row MIN SUM", "BUY X <= 0.5", "MAKE  Y <= 2"))
    assert main(["compile", path, "--reformulation", "mpec", "--output", str(tmp_path / "single.lp")]) == 0
    assert "BUY_X" in (tmp_path / "single.lp").read_text()
    assert main(["compile", path, "--output", path]) == 2
