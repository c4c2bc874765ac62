"""Solves models beside their specialists' scripts, and prints a table. Needs the extra `examples`.

By default these are the models of the gallery. With --fields they are those of the folder `fields`.
"""

import argparse
import importlib
import runpy
import sys
import time
from pathlib import Path

import specialists

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
MODELS = ["bidding", "storage", "tolls", "cross_validation", "denoising", "interdiction", "hardening", "assortment"]
FIELDS = {path.stem: path for path in sorted(Path(__file__).with_name("fields").glob("*.py"))}
# A value this near to the script's, as a share of it, counts as reached.
REACHED = 1e-4


def load(name):
    """The data, the function that builds the model, and the script."""
    if name in FIELDS:
        field = runpy.run_path(str(FIELDS[name]))
        return field["data"](0), field["build"], lambda data: field["by_hand"](data)[0]
    example = importlib.import_module(name)
    return example.data(), example.model, getattr(specialists, name)


def compare(name, time_limit):
    data, build, script = load(name)
    began = time.perf_counter()
    wanted, seconds = script(data), time.perf_counter() - began
    problem = build(data)
    result = problem.solve(time_limit=time_limit)
    sense = -1 if problem.leader.objective.NAME == "maximize" else 1
    steps = [step for step in result.history if step.best is not None]
    reached = next((f"{s.seconds:.2f}" for s in steps if sense * (s.best - wanted) <= REACHED * abs(wanted)), "never")
    value = "none" if result.value is None else f"{result.value:.7g}"
    return [name, f"{wanted:.7g}", f"{seconds:.2f}", value, result.status, reached, f"{result.seconds:.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*")
    parser.add_argument("--fields", action="store_true")
    parser.add_argument("--time-limit", type=float)
    arguments = parser.parse_args()
    print("| model | script | its seconds | ours | status | seconds to match | to return |", "|---" * 7 + "|", sep="\n")
    for name in arguments.models or (FIELDS if arguments.fields else MODELS):
        print("|", " | ".join(compare(name, arguments.time_limit)), "|", flush=True)
