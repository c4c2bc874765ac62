import gzip
import re

import numpy as np
import pytest
from samples import AUX, OPTIMUM, saved

import bilevel_dsl as bl
from bilevel_dsl.cli.main import main
from bilevel_dsl.formats.files import read_instance

INF = np.inf
LP = """\\ The sample of Moore and Bard.
Minimize
 obj: - x - 10 y
Subject To
 a: -25 x + 20 y <= 30
 b: x + 2 y <= 10
 c: 2 x - y <= 15
 d: 2 x + 10 y >= 15
Bounds
 x <= 10
 0 <= y <= 5
Generals
 x y
End
"""
NAMED = "@NUMVARS\n1\n@NUMCONSTRS\n4\n@VARSBEGIN\ny 1\n@VARSEND\n@CONSTRSBEGIN\na\nb\nc\nd\n@CONSTRSEND\n@LP\nm.lp\n"


def saved_lp(folder, text=LP, aux=NAMED):
    (folder / "m.aux").write_text(aux)
    (folder / "m.lp").write_text(text, encoding="utf-8")
    return folder / "m.lp"


def arrays(path):
    program = read_instance(path).program
    rest = program.low, program.high, program.lower, program.upper, program.integer, program.cost
    return [array.tolist() for array in (program.matrix.toarray(), *rest)]


def test_the_sample_is_the_same_as_in_mps_and_is_read_silently(tmp_path, capfd):
    expected = arrays(saved(tmp_path))
    assert arrays(saved_lp(tmp_path)) == expected
    (tmp_path / "m.lp.gz").write_bytes(gzip.compress(LP.upper().replace("\n", "\r\n").swapcase().encode("utf-16")))
    assert arrays(tmp_path / "m.lp.gz") == expected
    assert capfd.readouterr() == ("", "")
    assert main(["solve", str(tmp_path / "m.lp.gz"), "--json"]) == 0
    assert f'"value": {OPTIMUM}' in capfd.readouterr().out


def test_an_mps_file_is_known_by_its_content(tmp_path):
    expected = arrays(saved(tmp_path))
    assert arrays((tmp_path / "m.mps").rename(tmp_path / "m.lp")) == expected


def test_every_spelling_keeps_its_meaning(tmp_path):
    text = """MAXIMUM 3 + 2x[0,a] - - y + x[0,a] + 1e-14 gen - [ y^2 - 4 y * gen + 2 gen*y + größe ^ 2 ] / 2 - 1
    s.t.
    2 y + -3 gen + y =< 1e22 b : -y
      + 1e18 inflow > -2  \\ A comment.
    empty: >= -1
    free_row: y - y + 1e-10 gen <= 1e30
    bound
    gen free
    -inf <= y <= -1
    7 >= inflow
    x[0,a] = 2.5
    -3 <= größe <= 4
    unused >= -Infinity
    bin
    größe
    semi
    integers
    inflow
    end"""
    path = saved_lp(tmp_path, text, "N 1\nM 1\nLC y\nLR b\nLO 1\n")
    program = read_instance(path).program
    assert program.columns == ["x[0,a]", "y", "gen", "größe", "inflow", "unused"]
    assert (program.rows, program.maximise, program.constant) == (["row:0", "b", "empty", "free_row"], True, 2)
    assert arrays(path) == [
        [[0, 3, -3, 0, 0, 0], [0, -1, 0, 0, 1e18, 0], [0] * 6, [0, 0, 1e-10, 0, 0, 0]],
        [-INF, -2, -1, -INF],
        [1e22, INF, INF, INF],
        [2.5, -INF, -INF, 0, 0, -INF],
        [2.5, -1, INF, 1, 7, INF],
        [False, False, False, True, True, False],
        [3, 1, 1e-14, 0, 0, 0],
    ]
    assert dict(program.hessian.todok()) == {(1, 1): -1, (1, 2): 1, (2, 1): 1, (3, 3): -1}


def test_indices_count_columns_by_first_mention_with_a_warning(tmp_path):
    with pytest.warns(bl.BilevelWarning, match="the follower's are 'x'"):
        bl.read(saved_lp(tmp_path, LP.replace("- x - 10 y", "- 10 y - x"), AUX))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("x + 2 y <= 10", "x + 2 y + 3 <= 10", "line 6: .* A row is"),
        ("x + 2 y <= 10\n c:", "x <= 10 - 2 y\n +", "line 6: .* A row is"),
        ("x + 2 y <= 10", "0 <= x + 2 y <= 10", "line 6: .* A row is"),
        ("2 y <= 10", "2,5y <= 10", "line 6: .* A row is"),
        ("-25 x", "\N{MINUS SIGN}x", "line 5: .* A row is"),
        ("2 y <= 10", "1e-13 y <= 10", "line 6: .* would be lost"),
        ("2 y <= 10", "[ y ^ 2 ] <= 10", "line 6: .* Only the objective"),
        ("b: x", "b: y = 1 -> x", "line 6: .* Indicator"),
        ("b:", "a:", "line 6: .* declared twice"),
        ("- 10 y", "+ [ y ^ 2 ]", "line 3: .* An objective is"),
        ("- 10 y", "10 y", "line 3: .* An objective is"),
        ("x <= 10", "x <= -1", "line 10: the lower bound of 'x', 0,"),
        ("Generals", "Generls", "line 12: .* A bound is"),
        (" x y\n", " x\nBinarys\n y\n", "line 14: 'Binarys' is neither"),
        (" x y\n", " x y\nBounds\n gen <= 1\nBinary\n gen\n", "line 17: 'gen' is both"),
        ("End", "SOS\n s: S1:: x:1 y:2\nEnd", "line 15: .* SOS sets"),
        ("End", "Semi-continuous\n x\nEnd", "line 15: .* semicontinuous"),
        ("End", "", "line 13: .* cut short"),
        ("End", "End\nBounds\n x <= 1", "line 15: .* follows End"),
        ("Minimize", "Minimze", "line 2: an LP file begins"),
    ],
)
def test_what_would_be_misread_is_refused_with_its_line(tmp_path, old, new, message):
    with pytest.raises(bl.FormatError, match=re.escape("m.lp, ") + message):
        bl.read(saved_lp(tmp_path, LP.replace(old, new)))
