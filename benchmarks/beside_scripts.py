"""Solves each model of the gallery beside its specialist's script, and prints a table. Needs the extra `examples`."""

import argparse
import importlib
import sys
import time
from pathlib import Path

import specialists

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
MODELS = ["bidding", "storage", "tolls", "cross_validation", "denoising", "interdiction", "hardening", "assortment"]
# A value this near to the script's, as a share of it, counts as reached.
REACHED = 1e-4


def compare(name, time_limit):
    example = importlib.import_module(name)
    data, began = example.data(), time.perf_counter()
    wanted, seconds = getattr(specialists, name)(data), time.perf_counter() - began
    problem = example.model(data)
    result = problem.solve(time_limit=time_limit)
    sense = -1 if problem.leader.objective.NAME == "maximize" else 1
    steps = [step for step in result.history if step.best is not None]
    reached = next((f"{s.seconds:.2f}" for s in steps if sense * (s.best - wanted) <= REACHED * abs(wanted)), "never")
    value = "none" if result.value is None else f"{result.value:.7g}"
    return [name, f"{wanted:.7g}", f"{seconds:.2f}", value, result.status, reached, f"{result.seconds:.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODELS)
    parser.add_argument("--time-limit", type=float)
    arguments = parser.parse_args()
    print("| model | script | its seconds | ours | status | seconds to match | to return |", "|---" * 7 + "|", sep="\n")
    for name in arguments.models:
        print("|", " | ".join(compare(name, arguments.time_limit)), "|", flush=True)
