"""Which weight on total variation restores a noisy picture best?"""

from types import SimpleNamespace

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import bilevel_dsl as bl


def data(side=48):
    row, column = np.indices((side, side)) / side
    clean = 0.6 * (np.hypot(row - 0.4, column - 0.4) < 0.25) + 0.4 * ((row > 0.5) & (column > 0.45))
    return SimpleNamespace(clean=clean, noisy=clean + 0.2 * np.random.default_rng(0).normal(size=clean.shape))


def model(d):
    weight = cp.Variable(name="weight", bounds=[0.001, 2])
    image = cp.Variable(d.clean.shape, name="image")
    variation = sum(cp.sum(cp.abs(cp.diff(image, axis=axis))) for axis in (0, 1))
    restore = bl.Follower(image, cp.Minimize(cp.sum_squares(image - d.noisy) / 2 + weight * variation))
    return bl.Problem(bl.Leader(weight, cp.Minimize(cp.sum_squares(image - d.clean))), restore)


def picture(d, problem, result):
    figure, row = plt.subplots(1, 3, figsize=(6.4, 2.5), layout="constrained")
    images = {"clean": d.clean, "noisy": d.noisy, "restored": problem.followers[0].variables[0].value}
    for axes, (title, image) in zip(row, images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    from gallery import show

    show(__file__, data(), model, picture)
