"""The paper's two tables: WDP against MPEC, solved directly and by relaxation, on its family and the signed one.

"iterate" and "infeasibility" are of the method's last raw iterate, as in the paper. "verified" is what we return.
"""

import argparse
import itertools

import numpy as np
from instances import PAPER_SIZES, random_program

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=10, help="instances of each size")
parser.add_argument("--each", action="store_true", help="a row for each instance instead of medians")
arguments = parser.parse_args()

print("| family | size | method | program | iterate | infeasibility | verified | seconds |\n" + "|---" * 8 + "|")
settings = itertools.product(("paper", "signed"), PAPER_SIZES, ("direct", "relaxation"), ("wdp", "mpec"))
for family, size, method, reformulation in settings:
    rows = []
    for seed in range(arguments.seeds):
        problem = random_program(family, PAPER_SIZES[size], seed).problem()
        result = problem.solve(method=method, reformulation=reformulation, time_limit=60)
        last = next((step for step in reversed(result.history) if step.value is not None), None)
        rows.append([*((last.value, last.infeasibility) if last else (None, None)), result.value, result.seconds])
    table = np.array(rows, dtype=float)
    for row in (
        table if arguments.each else [np.ma.median(np.ma.masked_where(np.isnan(table), table), axis=0).filled(np.nan)]
    ):
        cells = [
            format(value, form).replace("nan", "diverged")
            for value, form in zip(row, (".4g", ".0e", ".4g", ".2f"), strict=True)
        ]
        print("| " + " | ".join([family, size, method, reformulation.upper(), *cells]) + " |", flush=True)

for size, shape in PAPER_SIZES.items():
    results = [random_program("paper", shape, seed).problem().solve() for seed in range(arguments.seeds)]
    proved = sum(result.status == "unbounded" for result in results)
    print(f"\nauto proves {proved} of {len(results)} {size} instances of the paper's family unbounded,", end=" ")
    print(f"in at most {max(result.seconds for result in results):.2f} s each.")
