"""Tuning the weights of a radiotherapy plan.

The planning system sets the beamlets' intensities by penalising squared deviations from the prescription in the tumour
and squared overdoses in each organ. The physicist tunes the organs' weights for a clinical score, which takes the
tumour's coldest tenth, its hottest tenth, the cord's maximum, and the mean doses of the gland and the other tissue.

The script solves a plan by non-negative least squares on the overdosed voxels, until these stay the same. It searches
the logarithms of the weights on a coarse grid and then by Nelder-Mead. The optimum is local.
"""

from itertools import product
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize, nnls

import bilevel_dsl as bl

SENSE = "min"
LIGHTEST, HEAVIEST = 0.001, 10


def data(seed, across=32, beams=7, beamlets=10):
    rng = np.random.default_rng(seed)
    voxels = np.array(list(product(np.linspace(-10, 10, across), repeat=2)))  # Centimetres.
    voxels = voxels[np.linalg.norm(voxels, axis=1) <= 10]
    columns = []
    for angle in 2 * np.pi * (np.arange(beams) + rng.random()) / beams:
        along, aside = voxels @ [np.cos(angle), np.sin(angle)], voxels @ [-np.sin(angle), np.cos(angle)]
        depth = along + np.sqrt(100 - aside**2)
        columns += [np.exp(-0.05 * depth - ((aside - at) / 0.7) ** 2) for at in np.linspace(-4, 4, beamlets)]
    dose = np.array(columns).T
    dose[dose < 1e-3] = 0
    centres = np.array([[0, 0], [0, -4.5], [5, 1.5]]) + rng.normal(0, 0.3, (3, 2))
    inside = np.linalg.norm(voxels - centres[:, None], axis=2) <= np.array([[3.5], [1.3], [2.3]])
    organs = [dose[inside[1] & ~inside[0]], dose[inside[2] & ~inside[0]], dose[~inside.any(axis=0)]]
    return SimpleNamespace(tumour=dose[inside[0]], organs=organs, prescribed=70, tolerated=[20, 15, 30])


def build(d):
    weight = cp.Variable(3, name="weight", bounds=[LIGHTEST, HEAVIEST])
    fluence = cp.Variable(d.tumour.shape[1], name="fluence", nonneg=True)
    tumour, doses = d.tumour @ fluence, [organ @ fluence for organ in d.organs]
    penalty = cp.sum_squares(tumour - d.prescribed) + 0.01 * cp.sum_squares(fluence)
    penalty += sum(weight[k] * cp.sum_squares(cp.pos(doses[k] - d.tolerated[k])) for k in range(3))
    tenth = len(d.tumour) // 10
    spread = (cp.sum_largest(tumour, tenth) - 2 * cp.sum_smallest(tumour, tenth)) / tenth + d.prescribed
    score = spread + 0.3 * cp.max(doses[0]) + 0.4 * cp.mean(doses[1]) + 1.5 * cp.mean(doses[2])
    return bl.Problem(bl.Leader([weight], cp.Minimize(score)), bl.Follower([fluence], cp.Minimize(penalty)))


def by_hand(d):
    healthy, sizes = np.vstack(d.organs), [len(organ) for organ in d.organs]
    limit, tenth = np.repeat(d.tolerated, sizes), len(d.tumour) // 10
    gram, pull = d.tumour.T @ d.tumour + 0.01 * np.eye(healthy.shape[1]), d.prescribed * d.tumour.sum(axis=0)
    over = np.ones(len(healthy), dtype=bool)

    def score(logarithm):
        for _ in range(100):
            weighted = healthy[over].T * np.repeat(np.exp(logarithm), sizes)[over]
            factor = np.linalg.cholesky(gram + weighted @ healthy[over])
            fluence = nnls(factor.T, np.linalg.solve(factor, pull + weighted @ limit[over]))[0]
            if np.array_equal(over, healthy @ fluence > limit):
                tumour, (cord, gland, rest) = np.sort(d.tumour @ fluence), (organ @ fluence for organ in d.organs)
                spread = tumour[-tenth:].mean() - 2 * tumour[:tenth].mean() + d.prescribed
                return spread + 0.3 * cord.max() + 0.4 * gland.mean() + 1.5 * rest.mean()
            over[:] = healthy @ fluence > limit
        return np.inf

    start = min(product(np.log([0.005, 0.05, 0.5, 5]), repeat=3), key=score)
    box = [np.log([LIGHTEST, HEAVIEST])] * 3
    best = minimize(score, start, method="Nelder-Mead", bounds=box, options={"xatol": 1e-4, "fatol": 1e-7})
    return float(best.fun), False
