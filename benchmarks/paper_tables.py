"""The paper's experiment: WDP against MPEC on random linear problems, solved directly and by relaxation.

Each program is solved by `program.solve()` alone, so nothing repairs or improves its iterate. The iterate is then
judged: `verify()` gives the paper's measure of infeasibility, and `respond()` the leader's true value at its x.
"""

import argparse
import time
from typing import NamedTuple

import numpy as np
from instances import PAPER_SIZES, random_program

SCHEDULES = {"direct": [0.0], "relaxed": [1.0, 1e-2, 1e-4, 1e-6, 1e-8]}
PROGRAMS = ("wdp", "mpec")
# The paper counts an iterate as feasible within this.
FEASIBLE = 1e-4
# One value beats another if it is lower by this share.
MARGIN = 1e-4


class Run(NamedTuple):
    infeasibility: float
    value: float
    """At the follower's response to the iterate's x. It is infinite if that is not bilevel feasible."""
    seconds: float


def run(model, reformulation, schedule):
    """Solves at each t, from the origin at first and then from the last iterate that converged."""
    problem = model.problem()
    program, point = problem.compile(reformulation), None
    began = time.process_time()
    for t in schedule:
        solution = program.solve(start=point, t=t)
        if solution.outcome == "solved" or point is None:
            point = solution.point
    seconds = time.process_time() - began
    if point is None:
        return Run(np.inf, np.inf, seconds)
    model.x.value, model.y.value = point["x"], point["y"]
    infeasibility, response = problem.verify().infeasibility, problem.respond()
    return Run(infeasibility, response.value if response.status == "feasible" else np.inf, seconds)


def cells(own, other):
    infeasibility, value, seconds = np.array(own).T
    wins = value + MARGIN * np.abs(value) < [run.value for run in other]
    counts = [f"{sum(holds)} of {len(own)}" for holds in (infeasibility <= FEASIBLE, wins)]
    return [counts[0], f"{np.median(value):.1f}", counts[1], f"{np.median(seconds):.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8, help="the number of instances")
    parser.add_argument("--size", choices=PAPER_SIZES, default="medium", help="which of the paper's two sizes")
    parser.add_argument("--each", action="store_true", help="print each instance too")
    arguments = parser.parse_args()
    seeds, shape = range(arguments.seeds), PAPER_SIZES[arguments.size]

    print("| Solve | Program | Feasible | Value | Better | Seconds |\n" + "|---" * 6 + "|")
    for solve, schedule in SCHEDULES.items():
        runs = [[run(random_program("signed", shape, seed), name, schedule) for seed in seeds] for name in PROGRAMS]
        for name, own, other in zip(PROGRAMS, runs, reversed(runs), strict=True):
            print("| " + " | ".join([solve, name.upper(), *cells(own, other)]) + " |", flush=True)
            if arguments.each:
                print(*own, sep="\n")

    models = [random_program("paper", shape, seed) for seed in seeds]
    proved = sum(model.problem().solve().status == "unbounded" for model in models)
    print(f"\nsolve() proves {proved} of {len(models)} instances of the paper's own family unbounded.")


if __name__ == "__main__":
    main()
