"""The one table of atoms. The compiler looks rules up in it, and the manual's table is printed from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bilevel_dsl.compiler.rules import affine, epigraph, smooth
from bilevel_dsl.compiler.rules.canonical import canonical
from bilevel_dsl.ir.expression import Expression

AFFINE, SMOOTH, LINEAR, CONIC = "Affine, and products", "Smooth", "Epigraph with linear rows", "Epigraph with cones"
CANONICAL = "By cvxpy's own cones"


@dataclass(frozen=True)
class Atom:
    """`spelling` is what users write, `classes` the cvxpy classes behind it."""

    spelling: str
    classes: str
    kind: str
    rule: Callable[..., Expression]


ATOMS = (
    Atom("+ -", "AddExpression", AFFINE, affine.plus),
    Atom("", "NegExpression", AFFINE, affine.negate),
    Atom("* multiply", "multiply", AFFINE, affine.times),
    Atom("/", "DivExpression", AFFINE, affine.divide),
    Atom("@ outer vdot einsum", "MulExpression", AFFINE, affine.matrix_product),
    Atom("[...] diff", "index special_index", AFFINE, affine.rearrange),
    Atom("reshape vec transpose broadcast_to", "reshape transpose Promote broadcast_to", AFFINE, affine.rearrange),
    Atom("hstack vstack concatenate stack bmat", "Hstack Vstack Concatenate", AFFINE, affine.rearrange),
    Atom("diag upper_tri", "diag_vec diag_mat upper_tri", AFFINE, affine.rearrange),
    Atom("sum mean", "Sum", AFFINE, affine.total),
    Atom("cumsum", "cumsum", AFFINE, affine.cumulative_sum),
    Atom("trace", "Trace", AFFINE, affine.trace),
    Atom("kron", "kron", AFFINE, affine.kronecker),
    Atom("convolve", "conv convolve", AFFINE, affine.convolution),
    Atom("real conj", "real conj", AFFINE, affine.same),
    Atom("imag", "imag", AFFINE, affine.zero),
    Atom("psd_wrap", "psd_wrap nsd_wrap nonneg_wrap nonpos_wrap", AFFINE, affine.same),
    Atom("symmetric_wrap", "symmetric_wrap hermitian_wrap skew_symmetric_wrap", AFFINE, affine.same),
    Atom("** power square sqrt inv_pos", "Power PowerApprox", SMOOTH, smooth.power),
    *(Atom(name, name, SMOOTH, smooth.elementwise(name)) for name in ("exp", "log", "entr")),
    Atom("log1p", "log1p", SMOOTH, smooth.log1p),
    Atom("logistic", "logistic", SMOOTH, smooth.logistic),
    Atom("xexp", "xexp", SMOOTH, smooth.xexp),
    Atom("log_sum_exp", "log_sum_exp", SMOOTH, smooth.log_sum_exp),
    Atom("prod", "Prod", SMOOTH, smooth.product),
    Atom("quad_form", "QuadForm", SMOOTH, smooth.quad_form),
    Atom("sum_squares", "", SMOOTH, epigraph.quad_over_lin),
    *(Atom(f"nlp.{n}", n, SMOOTH, smooth.elementwise(n)) for n in ("sin", "cos", "sinh", "tanh", "asinh", "normcdf")),
    Atom("nlp.tan", "tan", SMOOTH, smooth.elementwise("tan", np.pi / 2)),
    Atom("nlp.atanh", "atanh", SMOOTH, smooth.elementwise("atanh", 1.0)),
    Atom("abs", "abs", LINEAR, epigraph.absolute),
    Atom("maximum pos neg scalene", "maximum", LINEAR, epigraph.maximum),
    Atom("minimum", "minimum", LINEAR, epigraph.minimum),
    Atom("max", "max", LINEAR, epigraph.largest),
    Atom("min", "min", LINEAR, epigraph.smallest),
    Atom("norm1", "norm1", LINEAR, epigraph.norm_1),
    Atom("norm_inf", "norm_inf", LINEAR, epigraph.norm_inf),
    Atom("huber", "huber", LINEAR, epigraph.huber),
    Atom("sum_largest sum_smallest cvar", "sum_largest", LINEAR, epigraph.sum_largest),
    Atom("norm2 pnorm harmonic_mean", "Pnorm PnormApprox", CONIC, epigraph.norm_p),
    Atom("quad_over_lin", "quad_over_lin", CONIC, epigraph.quad_over_lin),
    Atom("geo_mean", "GeoMean GeoMeanApprox", CONIC, epigraph.geo_mean),
    Atom("rel_entr", "rel_entr", CONIC, epigraph.rel_entr),
    Atom("kl_div", "kl_div", CONIC, epigraph.kl_div),
    Atom("lambda_max lambda_min", "lambda_max", CANONICAL, canonical),
    Atom("lambda_sum_largest lambda_sum_smallest", "lambda_sum_largest", CANONICAL, canonical),
    Atom("matrix_frac", "MatrixFrac", CANONICAL, canonical),
    *(Atom(name, name, CANONICAL, canonical) for name in ("log_det", "normNuc", "sigma_max", "tr_inv")),
    *(Atom(name, name, CANONICAL, canonical) for name in ("von_neumann_entr", "cummax", "dotsort", "perspective")),
)
_BY_CLASS = {name: atom for atom in ATOMS for name in atom.classes.split()}


def find(node: Any) -> Atom | None:
    """A subclass from outside cvxpy may mean anything, so it has no rule."""
    return _BY_CLASS.get(type(node).__name__) if type(node).__module__.startswith("cvxpy.") else None


def markdown_table() -> str:
    rows = []
    for kind in (AFFINE, SMOOTH, LINEAR, CONIC, CANONICAL):
        names = [f"`{name}`" for atom in ATOMS if atom.kind == kind for name in atom.spelling.split()]
        rows.append(f"| {kind} | {', '.join(names)} |")
    return "\n".join(["| Kind | Atoms |", "|---|---|", *rows])
