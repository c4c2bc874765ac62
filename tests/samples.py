"""The example of Moore and Bard (1990) as files. Its optimum is at x = y = 2. The entries of x are not contiguous."""

OPTIMUM = -22
MPS = """NAME sample
* The objective row comes last.
ROWS
 L a
 L b
 L c
 G d
 N obj
COLUMNS
 m 'MARKER' 'INTORG'
 x a -25 b 1
 y a 20 b 2
 y c -1 d 10
 x c 2
 x d 2
 x obj -1
 y obj -10
 m 'MARKER' 'INTEND'
RHS
 rhs a 30 b 10
 rhs d 15
 rhs c 15
BOUNDS
 UP bound x 10
 UP bound y 5
ENDATA
"""
AUX = "N 1\nM 4\nLC 1\nLR 0\nLR 1\nLR 2\nLR 3\nLO 1\nOS 1\n"


def saved(folder, mps=MPS, aux=AUX):
    (folder / "m.aux").write_text(aux)
    (folder / "m.mps").write_text(mps)
    return folder / "m.mps"
