"""Runs bilevel-dsl beside BLVPY, which needs Python 3.12, Ipopt and `pip install blvpy`.

BLVPY runs with its defaults. Our time is that of the first verified point at least as good as BLVPY's answer.
BLVPY stops at a duality gap of 1e-6, which can put its value below every feasible one. So where the follower's
response is unique, the answer to match is BLVPY's x with the follower solved exactly.
"""

import argparse
import sys
import time
import warnings
from functools import partial

import blvpy
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from instances import PAPER_SIZES, lasso, random_program, tolls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--time-limit", type=float, default=5.0, help="ours, in seconds")
parser.add_argument("--profile", default="profile.png", help="where to save the performance profile")
parser.add_argument("--only", default="", help="run only the models whose names contain this")
arguments = parser.parse_args()

MODELS = {f"linear, {size}": partial(random_program, "signed", shape) for size, shape in PAPER_SIZES.items()}
MODELS |= {"quadratic": partial(random_program, "quadratic", (20, 15, 30, 25)), "lasso": lasso, "tolls": tolls}


def theirs(model, retry=True):
    """BLVPY's value, its time, and its value once the follower is solved exactly at its x."""
    began = time.perf_counter()
    lower = blvpy.LowerProblem(model.follower, model.follower_rows, parameters=[model.x])
    try:
        with warnings.catch_warnings(action="ignore"):
            blvpy.BilevelProblem(model.leader, lower, upper_constraints=model.leader_rows).solve(verbose=False, seed=0)
    except Exception as error:
        print(f"BLVPY failed: {error}", file=sys.stderr)
        if retry:  # It asks for a start when it finds none, and zero is feasible in every model here.
            model.x.value, model.y.value = np.zeros(model.x.shape), None
            return theirs(model, retry=False)
        return np.inf, np.inf, np.inf
    value, seconds = model.leader.value, time.perf_counter() - began
    if not model.follower.expr.is_affine():  # The response is unique, so nothing is lost by solving again.
        held = {id(model.x): cp.Constant(model.x.value)}
        rows = [row.tree_copy(held) for row in model.follower_rows]
        cp.Problem(cp.Minimize(model.follower.expr.tree_copy(held)), rows).solve(
            solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11
        )
    return value, seconds, model.leader.value


lasso(0, 5, 5).problem().solve(time_limit=1)  # Neither tool is charged for loading its libraries.
theirs(lasso(0, 5, 5))
print(
    "| model | seed | BLVPY | re-solved | its seconds | ours | seconds to match | times sooner |\n" + "|---" * 8 + "|"
)
times = []
for name, make in MODELS.items():
    for seed in range(arguments.seeds * (arguments.only in name)):
        claimed, seconds, value = theirs(make(seed))
        result = make(seed).problem().solve(time_limit=arguments.time_limit)
        target = value + 1e-4 * max(1, abs(value))
        matched = min(
            (step.seconds for step in result.history if step.best is not None and step.best <= target), default=np.inf
        )
        times.append((matched, seconds))
        cells = f"{claimed:.6g} | {value:.6g} | {seconds:.2f} | {result.value:.6g} | {matched:.2f}"
        print(f"| {name} | {seed} | {cells} | {seconds / matched:.1f} |", flush=True)

ratios = np.array(times) / np.min(times, axis=1, keepdims=True)
figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
reach = np.geomspace(1, 2 * ratios[np.isfinite(ratios)].max(), 400)
for label, column in zip(("bilevel-dsl", "BLVPY"), ratios.T, strict=True):
    axes.step(reach, (column[:, None] <= reach).mean(axis=0), where="post", label=label)
axes.set(
    xscale="log", xlabel="time to BLVPY's value, over the faster tool's", ylabel="share of instances", ylim=(0, 1.03)
)
axes.legend()
figure.savefig(arguments.profile, dpi=110)
