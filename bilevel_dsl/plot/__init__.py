"""Pictures of a solve, of a small problem, and of a witness. Each function returns a matplotlib figure."""

from typing import Any

import numpy as np

from bilevel_dsl.certify.certificate import Certificate
from bilevel_dsl.errors import BilevelError, ModelError
from bilevel_dsl.plot.survey import survey
from bilevel_dsl.plot.sweep import sweep
from bilevel_dsl.solving.result import Result

__all__ = ["convergence", "landscape", "profile", "witness"]

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#8a8a8a"


def convergence(result: Result) -> Any:
    """The best verified value, the bound and the method's iterates over time; below, the iterates' follower gap."""

    def series(name: str) -> tuple[list[float], list[float]]:
        steps = [
            step
            for step in result.history
            if np.isfinite(getattr(step, name) if getattr(step, name) is not None else np.nan)
        ]
        return [step.seconds for step in steps], [getattr(step, name) for step in steps]

    times, gaps = series("follower_gap")
    figure, axes = _subplots(1 + bool(gaps), sharex=True, height_ratios=[2, 1][: 1 + bool(gaps)])
    top = axes[0]
    top.plot(*series("value"), "o", color=_GREY, markersize=3, label="iterate")
    for name, last, label, colour in (
        ("best", result.value, "best verified", _BLUE),
        ("bound", result.bound, "bound", _ORANGE),
    ):
        if last is not None and np.isfinite(last):
            seconds, values = series(name)
            top.step(
                [*seconds, result.seconds],
                [*values, last],
                ".-",
                where="post",
                color=colour,
                label=label,
                markevery=[-1],
            )
    top.set(ylabel="leader's objective", title=f"{result.status}: {result.termination}")
    top.ticklabel_format(axis="y", useOffset=False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    if gaps:
        axes[1].semilogy(times, np.maximum(gaps, 1e-16), "o", color=_GREY, markersize=3)
        axes[1].set(ylabel="follower gap")
    axes[-1].set(xlabel="seconds", xlim=(0, None))
    return figure


def landscape(
    result: Result, *, xlim: tuple[float, float] | None = None, ylim: tuple[float, float] | None = None
) -> Any:
    """For one leader variable and one follower variable: the feasible region, the follower's response, the solution."""
    view = survey(result._workspace, result._point, xlim, ylim)
    figure, (axes,) = _subplots(1)
    for mask, colour, label in (
        (view.follower_feasible, "#e8e8e8", "feasible for the follower"),
        (view.feasible, "#bcdcf0", "feasible"),
    ):
        if mask.any() and (label == "feasible" or (mask != view.feasible).any()):
            axes.contourf(view.xs, view.ys, mask, levels=[0.5, 1.5], colors=[colour])
            axes.fill([], [], color=colour, label=label)
    if np.isfinite(view.objective).any() and np.nanmax(view.objective) > np.nanmin(view.objective):
        axes.contour(view.xs, view.ys, view.objective, levels=12, colors=_GREY, linewidths=0.5, linestyles="solid")
        axes.plot([], [], color=_GREY, linewidth=0.5, label="leader's objective")
    axes.plot(*view.responses.T, ".", color=_BLUE, markersize=4, label="follower's response")
    if view.solution:
        axes.plot(*view.solution, "*", color=_ORANGE, markersize=16, label=f"{result.status}: {result.value:.6g}")
    axes.set(xlim=view.xs[[0, -1]], ylim=view.ys[[0, -1]])
    axes.set_xlabel(view.names[0], parse_math=False, usetex=False)
    axes.set_ylabel(view.names[1], parse_math=False, usetex=False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def profile(
    result: Result, variable: Any, *, index: Any = None, xlim: tuple[float, float] | None = None, points: int = 40
) -> Any:
    """The leader's objective along one of its variables, or its entry `index`, with the others held at the answer.

    The followers are solved and verified at each point. The curve breaks where no point is bilevel feasible.
    """
    line = sweep(result, variable, index, xlim, points)
    figure, (axes,) = _subplots(1)
    axes.plot(line.xs, line.values, ".-", color=_BLUE, markersize=4, label="at the followers' response")
    axes.plot(
        line.answer, result.value, "*", color=_ORANGE, markersize=16, label=f"{result.status}: {result.value:.6g}"
    )
    axes.set(ylabel="leader's objective", xscale="log" if line.is_logarithmic else "linear")
    axes.set_xlabel(line.name, parse_math=False, usetex=False)
    axes.ticklabel_format(axis="y", useOffset=False)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def witness(certificate: Certificate) -> Any:
    """The Lagrangian along the line from the witness's stationary point z to its feasible point y."""
    found = certificate.witness
    if found is None:
        raise ModelError(f"This certificate is {certificate.verdict}, and only a refuted one has a witness.")
    figure, (axes,) = _subplots(1)
    steps = np.linspace(-0.2, 1.1, 261)
    axes.plot(steps, found.along(steps), color=_BLUE)
    axes.axhline(found.lagrangian_at_z, color=_GREY, linestyle="--", linewidth=1)
    axes.plot(0, found.lagrangian_at_z, "o", color=_GREY, label="z is stationary")
    axes.plot(1, found.lagrangian_at_y, "o", color=_ORANGE, label="y is feasible, and lower")
    axes.set(xlabel="s", ylabel="L at z + s (y - z)", title="The Lagrangian is not pseudoconvex")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend()
    return figure


def _subplots(rows: int, **settings: Any) -> tuple[Any, Any]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise BilevelError(
            "Pictures need matplotlib, which is the extra 'plot'. Run: pip install matplotlib"
        ) from error
    figure, axes = plt.subplots(rows, 1, squeeze=False, layout="constrained", figsize=(6.4, 4.6), **settings)
    return figure, axes[:, 0]
