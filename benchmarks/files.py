"""Solves every MPS + AUX pair in a folder, and prints a table.

python benchmarks/files.py FOLDER --work-limit 10
"""

import argparse
from pathlib import Path

import bilevel_dsl as bl

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--work-limit", type=float)
    parser.add_argument("--time-limit", type=float)
    arguments = parser.parse_args()
    paths = sorted(path for path in arguments.folder.iterdir() if path.name.lower().endswith((".mps", ".mps.gz")))
    print("| file | status | value | bound | work | seconds |", "|---" * 6 + "|", sep="\n")
    proved = 0
    for path in paths:
        try:
            result = bl.read(path).solve(work_limit=arguments.work_limit, time_limit=arguments.time_limit)
        except bl.BilevelError as error:
            print(f"| {path.name} | refused: {error} | | | | |")
            continue
        proved += result.status in ("optimal", "infeasible", "unbounded")
        value = "" if result.value is None else f"{result.value:.8g}"
        spent = f"{result.work:.1f} | {result.seconds:.1f}"
        print(f"| {path.name} | {result.status} | {value} | {result.bound:.8g} | {spent} |", flush=True)
    print(f"\n{proved} of {len(paths)} proved")
