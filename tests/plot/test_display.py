import cvxpy as cp
import matplotlib
import numpy as np
import pytest
from models import bard, build, example_3_1, random_linear

import bilevel_dsl as bl

matplotlib.use("Agg")


def line(figure, label):
    return next(line for line in figure.axes[0].lines if line.get_label().startswith(label)).get_xydata()


def test_convergence_ends_at_the_value_and_the_bound():
    figure = bl.plot.convergence(bard()[0].solve())
    assert (line(figure, "best")[-1, 1], line(figure, "bound")[-1, 1]) == pytest.approx((17, 17), abs=2e-3)
    assert figure.axes[1].get_ylabel() == "follower gap"


def test_the_landscape_shows_the_true_response():
    figure = bl.plot.landscape(bard()[0].solve())
    x, y = line(figure, "follower's response").T
    np.testing.assert_allclose(y, np.minimum.reduce([1 + 0.75 * x, 3 * x - 3, 7 - x]), atol=1e-4)
    assert (x.min(), x.max()) == pytest.approx((1, 5), abs=0.05)
    np.testing.assert_allclose(line(figure, "optimal"), [[1, 0]], atol=1e-6)


def test_the_witness_dips_below_its_stationary_point():
    steps, values = bl.plot.witness(example_3_1()[0].certify()).axes[0].lines[0].get_xydata().T
    assert np.interp(1, steps, values) < np.interp(0, steps, values)


def test_pictures_that_do_not_apply_say_so():
    with pytest.raises(bl.ModelError, match="one leader variable"):
        bl.plot.landscape(random_linear(2, 2, 2, 0)[0].solve(method="direct"))
    with pytest.raises(bl.ModelError, match="only a refuted one"):
        bl.plot.witness(bard()[0].certify())


def test_users_names_stay_text(tmp_path):
    x, y = cp.Variable(name=r"$\oops{$", bounds=[0, 1]), cp.Variable(name="<script>", bounds=[1, 2])
    problem = build(x, y, x, y**3 + cp.abs(y - x))
    result = problem.solve(method="direct")
    for report in (problem.certify(), problem.compile(), result):
        assert "&lt;script&gt;" in report._repr_html_() and "<script>" not in report._repr_html_()
    figure = bl.plot.landscape(result)
    figure.savefig(tmp_path / "picture.png")
    assert figure.axes[0].get_xlabel() == r"$\oops{$"


def test_the_profile_follows_the_response_and_breaks_where_there_is_none():
    """Bard's follower has no feasible point outside 1 <= x <= 5, and takes y = 3 x - 3 up to x = 16 / 9."""
    problem, x, _ = bard()
    figure = bl.plot.profile(problem.solve(), x, xlim=(0, 1.75), points=8)
    xs, values = line(figure, "at the followers").T
    assert np.isnan(values[xs < 0.99]).all()
    assert values[xs >= 1] == pytest.approx(((xs - 5) ** 2 + (6 * xs - 5) ** 2)[xs >= 1], abs=1e-5)
    assert line(figure, "optimal")[0] == pytest.approx([1, 17], abs=1e-5)
    assert x.value == pytest.approx(1)


def test_the_profile_is_in_the_users_units_and_names_what_is_wrong():
    x, y = cp.Variable(2, name="x", bounds=[1e4, 1e7]), cp.Variable(2)
    result = build(x, y, cp.sum_squares(y - 1e6), cp.sum_squares(y - x)).solve()
    figure = bl.plot.profile(result, "x", index=1, points=4)
    xs, values = line(figure, "at the followers").T
    assert figure.axes[0].get_xscale() == "log"
    assert values == pytest.approx((xs - 1e6) ** 2, rel=1e-5, abs=1e4)
    for wrong in ({"variable": x}, {"variable": y}, {"variable": x, "index": 0, "xlim": (1, 0)}):
        with pytest.raises(bl.OptionError):
            bl.plot.profile(result, **wrong)
