"""Poisoning the training set of a ridge regression.

An attacker adds a few records, with features and responses in [0, 1], to the data from which a learner fits its model.
It wants the largest mean squared error on clean records that are held out.

The script climbs the gradient through the normal equations with L-BFGS-B, from training records whose responses are
flipped, and keeps the best of twenty starts. The optimum is local.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

import bilevel_dsl as bl

SENSE = "max"


def data(seed, records=300, features=15, planted=20):
    rng = np.random.default_rng(seed)
    latent = rng.normal(size=(2 * records, features)) + rng.normal(size=(2 * records, 1))
    table = np.c_[latent, latent @ rng.normal(size=features) + rng.normal(size=2 * records)]
    table = (table - table.min(axis=0)) / np.ptp(table, axis=0)
    train, held = table[:records], table[records:]
    return SimpleNamespace(
        X=train[:, :-1], y=train[:, -1], held_X=held[:, :-1], held_y=held[:, -1], planted=planted, ridge=0.5
    )


def build(d):
    fake_X = cp.Variable((d.planted, d.X.shape[1]), name="fake_X", bounds=[0, 1])
    fake_y = cp.Variable(d.planted, name="fake_y", bounds=[0, 1])
    slope, offset = cp.Variable(d.X.shape[1], name="slope"), cp.Variable(name="offset")
    loss = cp.sum_squares(d.X @ slope + offset - d.y) + cp.sum_squares(fake_X @ slope + offset - fake_y)
    learner = bl.Follower([slope, offset], cp.Minimize(loss + d.ridge * cp.sum_squares(slope)))
    error = cp.sum_squares(d.held_X @ slope + offset - d.held_y) / len(d.held_y)
    return bl.Problem(bl.Leader([fake_X, fake_y], cp.Maximize(error)), learner)


def by_hand(d):
    clean, held = (np.c_[X, np.ones(len(X))] for X in (d.X, d.held_X))
    gram = clean.T @ clean + d.ridge * np.diag(np.r_[np.ones(d.X.shape[1]), 0])

    def harm(flat):
        """Minus the sum of squared errors, and its gradient."""
        table = flat.reshape(d.planted, -1)
        X, y = np.c_[table[:, :-1], np.ones(d.planted)], table[:, -1]
        hessian = gram + X.T @ X
        model = np.linalg.solve(hessian, clean.T @ d.y + X.T @ y)
        error = held @ model - d.held_y
        adjoint = np.linalg.solve(hessian, 2 * held.T @ error)
        by_features = np.outer(y - X @ model, adjoint) - np.outer(X @ adjoint, model)
        return -error @ error, -np.c_[by_features[:, :-1], X @ adjoint].ravel()

    rng, climbs = np.random.default_rng(0), []
    for _ in range(20):
        copied = rng.choice(len(d.y), d.planted, replace=False)
        start = np.c_[d.X[copied], np.round(1 - d.y[copied])].ravel()
        climbs.append(minimize(harm, start, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * len(start), tol=1e-11))
    best = min(climbs, key=lambda climb: climb.fun)
    return float(-best.fun / len(d.held_y)), False
