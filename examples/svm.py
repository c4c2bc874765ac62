"""A support vector machine's C, chosen by two-fold cross-validation of the hinge loss."""

import cvxpy as cp
import numpy as np

import bilevel_dsl as bl

random = np.random.default_rng(1)
features = random.normal(size=(40, 4))
labels = np.sign(features[:, 0] - features[:, 1] + 0.8 * random.normal(size=40))
signed = labels[:, None] * features
folds = [np.arange(40) % 2 == k for k in range(2)]

C = cp.Variable(name="C", bounds=[0.01, 10])
fits, error = [], 0
for k, held in enumerate(folds):
    weights = cp.Variable(4, name=f"weights{k}")
    hinge = cp.sum(cp.pos(1 - signed[~held] @ weights))
    fits.append(bl.Follower([weights], cp.Minimize(cp.sum_squares(weights) / 2 + C * hinge)))
    error += cp.sum(cp.pos(1 - signed[held] @ weights)) / 40
result = bl.Problem(bl.Leader([C], cp.Minimize(error)), *fits).solve(time_limit=3)
print(result)
