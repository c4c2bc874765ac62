"""Inverse optimal control of reaching movements.

A hand is seen, with noise, moving to a target from several starts. It is taken to minimise a weighted sum of squared
distance, speed, force and change of force, with bounded force. The analyst seeks the weights that reproduce the paths.

The script eliminates the states, solves each movement as bounded least squares, and fits the logarithms of the weights
by Gauss-Newton steps from three starts. The optimum is local.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.optimize import least_squares, lsq_linear

import bilevel_dsl as bl

SENSE = "min"
LIGHTEST, HEAVIEST = 0.01, 100


def data(seed, steps=30, movements=3):
    rng = np.random.default_rng(seed)
    tick, curl = 0.1, np.array([[-0.3, 0.8], [-0.8, -0.3]])  # A force field pushes the hand sideways.
    d = SimpleNamespace(steps=steps, strongest=1.5)
    d.A = np.eye(4) + tick * np.block([[np.zeros((2, 2)), np.eye(2)], [np.zeros((2, 2)), curl]])
    d.B = np.vstack([tick**2 / 2 * np.eye(2), tick * np.eye(2)])
    d.starts = np.c_[rng.uniform(-2, 2, (movements, 2)), rng.normal(0, 0.5, (movements, 2))]
    true = np.array([10, 10, 1, 1, 3]) * rng.lognormal(0, 0.6, 5)
    d.seen = paths(d, true) + rng.normal(0, 0.03, (movements, steps, 2))
    return d


def build(d):
    weight = cp.Variable(5, name="weight", bounds=[LIGHTEST, HEAVIEST])  # That of the force is 1.
    variables, rows, effort, misfit = [], [], 0, 0
    for k, (start, seen) in enumerate(zip(d.starts, d.seen, strict=True)):
        state = cp.Variable((d.steps + 1, 4), name=f"state{k}")
        force = cp.Variable((d.steps, 2), name=f"force{k}")
        variables += [state, force]
        rows += [state[0] == start, state[1:] == state[:-1] @ d.A.T + force @ d.B.T, cp.abs(force) <= d.strongest]
        effort += sum(weight[i] * cp.sum_squares(state[1:, i]) for i in range(4))
        effort += cp.sum_squares(force) + weight[4] * cp.sum_squares(cp.diff(force, axis=0))
        misfit += cp.sum_squares(state[1:, :2] - seen)
    return bl.Problem(bl.Leader([weight], cp.Minimize(misfit)), bl.Follower(variables, cp.Minimize(effort), rows))


def paths(d, weight):
    """The positions along each optimal movement."""
    powers = [np.linalg.matrix_power(d.A, t) for t in range(d.steps + 1)]
    driven = sum(np.kron(np.eye(d.steps, k=-t), powers[t] @ d.B) for t in range(d.steps))
    change = np.kron(np.diff(np.eye(d.steps), axis=0), np.eye(2))
    scale = np.tile(np.sqrt(weight[:4]), d.steps)
    matrix = np.vstack([scale[:, None] * driven, np.eye(2 * d.steps), np.sqrt(weight[4]) * change])
    orthogonal, triangle = np.linalg.qr(matrix)
    positions = []
    for start in d.starts:
        drift = np.vstack(powers[1:]) @ start
        target = -(scale * drift) @ orthogonal[: len(drift)]
        force = lsq_linear(triangle, target, (-d.strongest, d.strongest), method="bvls", tol=1e-13).x
        positions.append((drift + driven @ force).reshape(-1, 4)[:, :2])
    return np.array(positions)


def by_hand(d):
    def errors(logarithm):
        return (paths(d, np.exp(logarithm)) - d.seen).ravel()

    fits = [least_squares(errors, np.full(5, start), bounds=np.log([LIGHTEST, HEAVIEST])) for start in (-1, 0.5, 2)]
    best = min(fits, key=lambda fit: fit.cost)
    return float(2 * best.cost), False
