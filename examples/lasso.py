"""The lasso's penalty, chosen by three-fold cross-validation. Each fold's fit is a follower."""

import cvxpy as cp
import numpy as np

import bilevel_dsl as bl

random = np.random.default_rng(0)
features = random.normal(size=(45, 8))
targets = features[:, :3] @ np.array([2.0, -1, 0.5]) + random.normal(size=45)
folds = [np.arange(45) % 3 == k for k in range(3)]

penalty = cp.Variable(name="penalty", bounds=[0, 2])
fits, error = [], 0
for k, held in enumerate(folds):
    weights = cp.Variable(8, name=f"weights{k}")
    loss = cp.sum_squares(features[~held] @ weights - targets[~held]) / 60
    fits.append(bl.Follower([weights], cp.Minimize(loss + penalty * cp.norm1(weights))))
    error += cp.sum_squares(features[held] @ weights - targets[held]) / 45
result = bl.Problem(bl.Leader([penalty], cp.Minimize(error)), *fits).solve(time_limit=3)
print(result)
