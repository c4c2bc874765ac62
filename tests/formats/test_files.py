import gzip
import itertools
import os
import re
import threading

import cvxpy as cp
import numpy as np
import pytest
from enumeration import by_points
from hypothesis import given, settings
from hypothesis import strategies as st
from models import bard, build, scalars
from samples import AUX, MPS, OPTIMUM, saved

import bilevel_dsl as bl
from bilevel_dsl.formats import files, text
from bilevel_dsl.formats.files import read_instance

NAMED_ROWS = "a\nb\nc\nd\n"
DIALECTS = {
    "index": AUX,
    "maximiser": AUX.replace("LO 1", "LO -1.").replace("OS 1", "OS -1"),
    "names after LC": "N 1\nM 4\nLC y\nLR d\nLR a\nLR b\nLR c\nLO 1\n# a comment\n",
    "sections without ends": f"N 1\nM 4\nOS 1\n@VARSBEGIN\ny 1\n@CONSTSBEGIN\n{NAMED_ROWS}",
    "names": "@NAME\nTwo words\n@NUMVARS\n1\n@NUMCONSTRS\n4\n@VARSBEGIN\ny 1\n@VARSEND\n"
    f"@CONSTRSBEGIN\n{NAMED_ROWS}@CONSTRSEND\n@MPS\nstale.mps",
}


def summary(path):
    instance = read_instance(path)
    program = instance.program
    arrays = (
        program.matrix.toarray(),
        program.low,
        program.high,
        program.lower,
        program.upper,
        program.integer,
        program.cost,
    )
    cost = instance.follower_cost * (-1 if instance.follower_maximises else 1)
    return [array.tolist() for array in (*arrays, instance.follower_columns, np.sort(instance.follower_rows), cost)]


def test_the_sample_reads_as_written(tmp_path):
    matrix, _, high, _, upper, integer, cost, *follower = summary(saved(tmp_path))
    assert matrix == [[-25, 20], [1, 2], [2, -1], [2, 10]]
    assert (high, upper, integer, cost) == ([30, 10, 15, np.inf], [10, 5], [True, True], [-1, -10])
    assert follower == [[1], [0, 1, 2, 3], [1]]
    problem = bl.read(saved(tmp_path))
    assert problem.solve().value == pytest.approx(OPTIMUM)
    assert problem.followers[0].variables[0].entry_names == ("y",)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_dialect_gives_the_same_model(tmp_path, dialect):
    assert summary(saved(tmp_path, aux=DIALECTS[dialect])) == summary(saved(tmp_path))


def keywords_in_lower_case(content):
    return content.lower().encode()


@pytest.mark.parametrize(
    "encode",
    [
        lambda s: s.encode("utf-8-sig"),
        lambda s: s.replace("\n", "\r\n").encode("utf-16"),
        lambda s: s.encode("utf-16-be"),
        lambda s: s.replace("\n", "\r").encode(),
        lambda s: s.replace(" ", "\t").replace("\n", " \n\n").encode(),
        lambda s: gzip.compress(s.encode()),
        keywords_in_lower_case,
    ],
)
def test_files_as_people_save_them(tmp_path, encode):
    clean = summary(saved(tmp_path))
    for aux in DIALECTS.values():
        (tmp_path / "m.mps").write_bytes(encode(MPS))
        (tmp_path / "m.aux").write_bytes(encode(aux))
        assert summary(tmp_path / "m.mps") == clean


def test_the_aux_file_is_found_beside_the_model_or_named(tmp_path):
    (tmp_path / "a.1.mps.gz").write_bytes(gzip.compress(MPS.encode()))
    with pytest.raises(bl.FormatError, match=r"no a\.1\.aux or \.txt"):
        bl.read(tmp_path / "a.1.mps.gz")
    (tmp_path / "other").write_text(AUX)
    assert bl.read(str(tmp_path / "a.1.mps.gz"), aux=tmp_path / "other").followers
    (tmp_path / "other").rename(tmp_path / "a.1.txt")
    assert bl.read(tmp_path / "a.1.mps.gz").followers


def test_bounds_ranges_and_the_constant(tmp_path):
    columns = "".join(f" {name} obj 1\n" for name in "cdefgh")
    mps = (
        "ROWS\n N obj\n N spare\n L l\n G g\n E up\n E down\nCOLUMNS\n m 'MARKER' 'INTORG'\n a l 1 spare 9\n b g 1\n"
        f" m 'MARKER' 'INTEND'\n{columns}RHS\n r obj 7 l 4\n r g 1 up 2\nRANGES\n r l 3 g -3\n r up 1 down -1\n"
        "BOUNDS\n LO s b 2\n UP s c -1\n BV s d 1.\n FR s e\n UP s f 1e30\n UI s g 4\n FX s h 3\nENDATA\n;"
    )
    program = read_instance(saved(tmp_path, mps, "N 1\nM 0\nLC 0\nLO 1\n")).program
    inf = np.inf
    assert program.lower.tolist() == [0, 2, -inf, 0, -inf, 0, 0, 3]
    assert program.upper.tolist() == [1, inf, -1, 1, inf, inf, 4, 3]
    assert program.integer.tolist() == [1, 1, 0, 1, 0, 0, 1, 0]
    assert (program.low.tolist(), program.high.tolist(), program.constant) == ([1, 1, 2, -1], [4, 4, 3, 0], -7)


def test_objsense_is_honoured_with_a_warning(tmp_path):
    with pytest.warns(bl.BilevelWarning, match="MibS ignores"):
        problem = bl.read(saved(tmp_path, MPS.replace("ROWS", "OBJSENSE\n    MAX\nROWS")))
    assert isinstance(problem.leader.objective, cp.Maximize)


def test_interdiction(tmp_path):
    profit, weight, price = np.array([[4, 3, 5], [2, 3, 4], [2, 1, 2]])
    columns = "".join(f" y{j} obj {-profit[j]} cap {weight[j]}\n" for j in range(3))
    mps = f"ROWS\n N obj\n L cap\nCOLUMNS\n{columns}RHS\n r cap 6\nBOUNDS\n BV b y0\n BV b y1\n BV b y2\nENDATA\n"
    aux = "N 3 M 4 LC 3 LC 4 LC 5 LR 1 LR 2 LR 3 LR 4 LO -4 LO -3 LO -5 OS 1 IC 2 IC 1 IC 2 IB 3"
    grid = list(itertools.product((0, 1), repeat=3))
    affordable = [x for x in grid if price @ x <= 3]
    expected = by_points(
        affordable, grid, lambda x, y: profit @ y, lambda x, y: -profit @ y, lambda x, y: weight @ y <= 6 and not x @ y
    )
    assert bl.read(saved(tmp_path, mps, aux)).solve().value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("LO 1\n", "", r"m.aux, line 1: N is 1, but there are 0 LO"),
        ("LR 3", "LR 4", r"m.aux, line 7: there is no row 4.*objective row"),
        ("LR 3", "LR 2", r"line 7: the row '2' is listed twice"),
        ("LC 1", "LC -1", r"line 3: there is no column -1"),
        ("M 4", "@NUMCONSTR\n4", r"line 2: Unknown keyword '@NUMCONSTR'. Did you mean '@NUMCONSTRS'"),
        ("OS 1", "@OBJESENSE MAX", r"line 9: Unknown keyword.*Did you mean '@OBJSENSE'"),
        ("LO 1", "LO 1 4", r"line 8: the value '4' has no keyword"),
        ("2\nLR 3", "2 3", r"line 2: M is 4, but there are 3 LR entries. Line 6 has a stray value"),
        ("OS 1", "OS 2", r"line 9: the sense must be"),
        ("LO 1", "LO 1,5", r"line 8: '1,5' is not a number"),
        ("LO 1", "LO nan", r"line 8: 'nan' is not a number"),
        ("LC 1\n", "@VARSBEGIN\ny 1\nx 1\n", r"line 5: @VARSBEGIN lists more"),
        ("ENDATA\n", "", r"m.mps, line 25: the file ends without ENDATA"),
        (" x c 2", " x e 2", r"m.mps, line 14: the row 'e' is not declared"),
        (" x c 2", " x a 2", r"line 14: the column 'x' has a second entry"),
        (" L b", " L a", r"line 5: the row 'a' is declared twice"),
        ("BOUNDS", "BOUNDZ", r"line 23: 'BOUNDZ' is not a section"),
        ("BOUNDS", "QCMATRIX", r"line 23: the section QCMATRIX is not supported"),
        ("UP bound y", "SC bound y", r"line 25: the bound type 'SC'"),
        ("UP bound y", "UP bound z", r"line 25: the column 'z' is not in COLUMNS"),
        ("UP bound y 5", "LO bound x 11", r"line 25: the lower bound of 'x' is above"),
        ("rhs c 15", "other c 15", r"line 22: RHS has a second set"),
    ],
)
def test_a_defect_gets_its_file_line_and_cause(tmp_path, old, new, message):
    with pytest.raises(bl.FormatError, match=message):
        bl.read(saved(tmp_path, MPS.replace(old, new), AUX.replace(old, new)))


def test_the_size_limit_applies_after_decompression(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "SIZE_LIMIT", 10_000)
    saved(tmp_path).write_bytes(gzip.compress(b"\n" * 20_000 + MPS.encode()))
    with pytest.raises(bl.FormatError, match="larger than the limit"):
        bl.read(tmp_path / "m.mps")


def test_a_file_beyond_the_limit_is_only_counted(tmp_path, monkeypatch):
    """Each chunk is let go before the one after the next is read."""
    alive, most, read = [0], [0], gzip.GzipFile.read

    class Chunk(bytes):
        def __del__(self):
            alive[0] -= len(self)

    def counted(self, size=-1):
        chunk = Chunk(read(self, size))
        alive[0] += len(chunk)
        most[0] = max(most[0], alive[0])
        return chunk

    saved(tmp_path).write_bytes(gzip.compress(b"\n" * 2**20) * 12)
    monkeypatch.setattr(text, "SIZE_LIMIT", 10 * 2**20)
    monkeypatch.setattr(gzip.GzipFile, "read", counted)
    with pytest.raises(bl.FormatError, match="larger than the limit"):
        bl.read(tmp_path / "m.mps")
    assert 0 < most[0] < text.SIZE_LIMIT / 4


@pytest.mark.parametrize(("owner", "step"), [(text.Source, "_decode"), (files, "read_mps"), (files, "read_auxiliary")])
def test_a_file_too_large_for_memory_is_refused(tmp_path, monkeypatch, owner, step):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(owner, step, exhausted)
    with pytest.raises(bl.FormatError, match=r"m\.(mps|aux): is too large for the memory"):
        bl.read(saved(tmp_path))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_pipe_is_read(tmp_path, pack):
    clean, path = summary(saved(tmp_path)), tmp_path / "m.mps"
    path.unlink()
    os.mkfifo(path)
    threading.Thread(target=path.write_bytes, args=[pack(MPS.encode())], daemon=True).start()
    assert summary(path) == clean


@pytest.mark.parametrize("heading", ["NAME: a title", "name:a title", "NAME:\ta title"])
@pytest.mark.filterwarnings("ignore:The leader maximises")
def test_a_colon_may_follow_a_keyword(tmp_path, heading):
    clean = summary(saved(tmp_path))
    mps = re.sub(r"(?m)^([A-Z]+)$", r"\1:", MPS).replace("NAME sample", heading + "\nOBJSENSE: MAX")
    for aux in (AUX.replace(" ", ": "), re.sub(r"(@\w+)", r"\1:", DIALECTS["names"]), "@NAME: a title\n" + AUX):
        assert summary(saved(tmp_path, mps, aux)) == clean
    program = read_instance(tmp_path / "m.mps").program
    assert (program.name, program.maximise) == ("a title", True)


def test_a_name_keeps_its_colon(tmp_path):
    mps = re.sub(r"\bx\b", "name:x", re.sub(r"\by\b", "RHS:", MPS))
    assert read_instance(saved(tmp_path, mps)).program.columns == ["name:x", "RHS:"]


junk = st.sampled_from(
    [b"", b" ", b"\n", b"-", b"1e999", b"\xff", b"\0", b"@VARSBEGIN", b"RANGES\n", b"9" * 30, b"IB 1", b"N"]
)


@settings(max_examples=400)
@given(
    st.sampled_from([*DIALECTS.values(), MPS, "gzip"]),
    st.lists(st.tuples(st.integers(0, 999), st.integers(0, 12), junk), max_size=3),
)
def test_damaged_files_raise_only_our_error(tmp_path, target, edits):
    path = saved(tmp_path)
    data = gzip.compress(MPS.encode()) if target == "gzip" else target.encode()
    for position, length, insertion in edits:
        position %= len(data) + 1
        data = data[:position] + insertion + data[position + length :]
    (path if target in (MPS, "gzip") else path.with_suffix(".aux")).write_bytes(data)
    try:
        assert bl.read(path).certify().reasons
    except bl.FormatError as error:
        assert "m." in str(error)


@settings(max_examples=30)
@given(
    st.integers(0, 9999), st.lists(st.text(max_size=4) | st.sampled_from(["RHS", "y_2", "y"]), min_size=4, max_size=4)
)
def test_the_round_trip(tmp_path, seed, names):
    random = np.random.default_rng(seed)
    lower, upper = random.choice([-np.inf, -3, 0, 1], 4), random.choice([np.inf, 1, 7], 4)
    integer, senses = random.random(4) < 0.5, random.choice([1, -1], 2)
    matrix, side, (c, d) = (
        random.normal(size=(3, 4)) * (random.random((3, 4)) < 0.7),
        random.normal(size=3),
        random.normal(size=(2, 4)),
    )
    v = [
        cp.Variable(name=n, bounds=[a, b], integer=bool(i))
        for n, a, b, i in zip(names, lower, upper, integer, strict=True)
    ]
    w, goal = cp.hstack(v), {1: cp.Minimize, -1: cp.Maximize}
    rows = [matrix[1] @ w >= side[1], matrix[2] @ w == side[2]]
    build(v[:2], v[2:], goal[senses[0]](c @ w + 2.5), goal[senses[1]](d @ w), rows, [matrix[0] @ w <= side[0]]).write(
        tmp_path / "out.mps.gz"
    )
    bl.read(tmp_path / "out.mps.gz").write(tmp_path / "again.mps")
    flip = np.array([1, -1, 1])
    expected = [
        flip[:, None] * matrix,
        [-np.inf, -np.inf, side[2]],
        flip * side,
        lower,
        upper,
        integer,
        senses[0] * c,
        [2, 3],
        [1, 2],
        senses[1] * d[2:],
    ]
    for name in ("out.mps.gz", "again.mps"):
        assert summary(tmp_path / name) == [np.asarray(array).tolist() for array in expected]
        assert read_instance(tmp_path / name).program.constant == 2.5 * senses[0]


def test_highs_reads_what_we_write(tmp_path):
    import highspy

    bl.read(saved(tmp_path)).write(tmp_path / "out.mps")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "out.mps"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(-42)  # Moore and Bard's relaxation, at (2, 4).


def test_a_nonlinear_model_is_refused_by_name(tmp_path):
    x, y = scalars()
    with pytest.raises(bl.FormatError, match=r"leader's objective has the term \(x - 5\)\^2"):
        bard()[0].write(tmp_path / "m.mps")
    with pytest.raises(bl.FormatError, match=r"follower's constraint 1 has the term exp\(y\)"):
        build(x, y, x, y, [y >= 0, cp.exp(y) <= x]).write(tmp_path / "m.mps")
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_files(tmp_path, monkeypatch):
    path, calls = saved(tmp_path), itertools.count()

    def full_disk(descriptor):
        if next(calls):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(bl.FormatError, match="No space left"):
        bl.read(path).write(path)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"m.mps": MPS, "m.aux": AUX}


@pytest.mark.parametrize(("encoding", "name"), [("cp1252", "y\u2026\u20ac"), ("shift_jis", "\u6c34\u529b")])
def test_names_in_a_code_page(tmp_path, encoding, name):
    path = saved(tmp_path)
    path.write_bytes(re.sub(r"\by\b", name, MPS).encode(encoding))
    with pytest.warns(bl.BilevelWarning, match="encoding="):
        assert bl.read(path).solve().value == pytest.approx(OPTIMUM)
    assert bl.read(path, encoding=encoding).followers[0].variables[0].entry_names == (name,)
    for wrong in ("ascii", "no such"):
        with pytest.raises(bl.FormatError, match=r"ASCII|not an encoding"):
            bl.read(path, encoding=wrong)


def test_only_comments_may_follow_endata(tmp_path):
    assert summary(saved(tmp_path, MPS + "\n* the end\n")) == summary(saved(tmp_path))
    with pytest.raises(bl.FormatError, match="'QUADOBJ' follows ENDATA"):
        bl.read(saved(tmp_path, MPS + "QUADOBJ\n x x 2\nENDATA\n"))
