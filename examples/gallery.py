"""Runs one example of the gallery: prints its answer, and saves its picture in the current folder."""

from pathlib import Path


def show(file, d, model, picture):
    problem = model(d)
    result = problem.solve(time_limit=30, progress=True)
    print(result)
    picture(d, problem, result).savefig(f"{Path(file).stem}.png", dpi=70)
