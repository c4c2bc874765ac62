import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms.partial_optimize import partial_optimize
from models import bard, build, scalars

import bilevel_dsl as bl

x, y = scalars()
V = cp.Variable(2, name="V")


def follower(cost, *constraints, variable=y):
    return build(x, variable, x, cost, constraints)


BAD = {
    "stray.*no owner": lambda: follower(y + cp.Variable(name="stray")),
    "y is listed by the leader and by the follower": lambda: build([x, y], y, x, y),
    "y is listed twice": lambda: build(x, [y, y], x, y),
    "follower's objective holds NaN": lambda: follower(np.nan * y),
    "follower's constraint 1 holds NaN or infinite": lambda: follower(y, y >= 0, y <= np.inf),
    "constraint 0 holds NaN": lambda: follower(V[0], sp.csr_array([[np.nan, 1]]) @ V <= 1, variable=V),
    "constraint cap holds": lambda: follower(y, (y <= np.inf).set_label("cap")),
    "zero divisor": lambda: follower(y / 0),
    "parameter rate .* has no value": lambda: follower(cp.Parameter(name="rate") * y),
    "parameter power .* has no value": lambda: follower(cp.power(y, cp.Parameter(name="power"))),
    "atom ceil in the follower's objective": lambda: follower(cp.ceil(y)),
    "C has the attribute complex": lambda: follower(0, variable=cp.Variable(name="C", complex=True)),
    "is complex": lambda: follower(cp.abs(y + 1j)),
    "abs in the follower's objective.*no exact epigraph": lambda: follower(-cp.abs(y)),
    "abs in the follower's objective.*nonneg=True": lambda: follower(x * cp.abs(y)),
    "maximum in the follower's constraint 0": lambda: follower(y, cp.pos(y) == 1),
    "lambda_max in the leader's objective": lambda: build(x, V, cp.Maximize(cp.lambda_max(cp.diag(V))), V @ V),
    "max in the follower's objective": lambda: follower(cp.abs(cp.max(V)), variable=V),
    "not a whole cp.Variable": lambda: bl.Follower([V[0]], cp.Minimize(0)),
    "must be cp.Minimize": lambda: bl.Leader([x], x),
    "constraint 0 is .* not a cvxpy constraint": lambda: bl.Leader([x], cp.Minimize(x), [x + 1]),
    "must own a variable": lambda: bl.Follower([], cp.Minimize(0)),
    "one or more Followers": lambda: bl.Problem(bl.Leader([x], cp.Minimize(x))),
    "not one of this follower's constraints": lambda: bl.Follower([y], cp.Minimize(y), [y >= 0]).dual(y >= 0),
    "over the limit": lambda: follower(cp.sum(cp.diag(big := cp.Variable(10_000))), variable=big),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_model_names_its_culprit(message):
    with pytest.raises(bl.ModelError, match=message):
        BAD[message]().solve()
    assert x.value is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timelimit": 3}, "Did you mean 'time_limit'"),
        ({"method": "relax"}, "Did you mean 'relaxation'"),
        ({"reformulation": "WDP"}, "Did you mean 'wdp'"),
        ({"backend": "cyipop"}, "Did you mean 'cyipopt'"),
        ({"backend": "highs"}, "local NLP solver"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"time_limit": float("nan")}, "time_limit must be"),
        ({"sigma": 1}, "sigma must be"),
        ({"starts": 0}, "starts must be"),
        ({"seed": "1"}, "seed must be"),
        ({"executor": 3}, "executor must be"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(bl.OptionError, match=message):
        bard()[0].solve(**options)


def test_partial_optimize_is_refused_by_name():
    x, y, z = cp.Variable(), cp.Variable(), cp.Variable()
    inner = partial_optimize(cp.Problem(cp.Minimize((z - y) ** 2), [z <= 1]), opt_vars=[z])
    with pytest.raises(bl.ModelError, match="partial_optimize, used by the follower"):
        bl.Problem(bl.Leader(x, cp.Minimize(x)), bl.Follower(y, cp.Minimize(inner - x * y))).solve()


def test_a_variable_made_after_unpickling_gets_an_id_of_its_own():
    """The id stands for one that a process with more variables gave out."""
    old = cp.Variable(var_id=cp.Variable().id + 50)
    loaded = pickle.loads(pickle.dumps(bl.Leader(old, cp.Minimize(old))))
    assert cp.Variable().id > loaded.variables[0].id


def test_two_variables_with_one_id_are_refused():
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    with pytest.raises(bl.ModelError, match="same cvxpy id"):
        bl.Problem(bl.Leader(x, cp.Minimize(cp.Variable(name="fee", var_id=x.id))), bl.Follower(y, cp.Minimize(y)))


def test_a_divisor_that_becomes_zero_is_named():
    rate, plan, made = cp.Parameter(name="rate", value=2.0), cp.Variable(bounds=[1, 2]), cp.Variable()
    problem = bl.Problem(
        bl.Leader([plan], cp.Minimize(made / rate)), bl.Follower([made], cp.Minimize((made - plan) ** 2))
    )
    assert problem.solve().value == pytest.approx(0.5)
    assert problem.respond().gradient()[rate] == pytest.approx(-0.25)
    rate.value = 0.0
    with pytest.raises(bl.ModelError, match="/ rate"):
        problem.solve()
