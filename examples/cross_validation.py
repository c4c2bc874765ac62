"""Which lasso penalty predicts the course of diabetes best? The data are those that scikit-learn ships."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale

import bilevel_dsl as bl


def data(degree=2, folds=5):
    features, target = load_diabetes(return_X_y=True)
    features = scale(PolynomialFeatures(degree, include_bias=False).fit_transform(features))
    held = [np.arange(len(target)) % folds == fold for fold in range(folds)]
    return SimpleNamespace(features=features, target=target - target.mean(), held=held)


def model(d):
    penalty = cp.Variable(name="penalty", bounds=[0.01, 30])
    fits, error = [], 0
    for fold, held in enumerate(d.held):
        weights = cp.Variable(d.features.shape[1], name=f"weights{fold}")
        residual = d.features @ weights - d.target
        loss = cp.sum_squares(residual[~held]) / (2 * np.sum(~held))
        fits.append(bl.Follower(weights, cp.Minimize(loss + penalty * cp.norm1(weights))))
        error += cp.sum_squares(residual[held]) / len(held)
    return bl.Problem(bl.Leader(penalty, cp.Minimize(error)), *fits)


def picture(d, problem, result):
    return bl.plot.profile(result, "penalty")


if __name__ == "__main__":
    from gallery import show

    show(__file__, data(), model, picture)
