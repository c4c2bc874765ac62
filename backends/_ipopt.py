"""What the two Ipopt backends share: options that versions 3.11 to 3.14 all know, and the meaning of statuses."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bilevel_dsl.errors import OptionError
from bilevel_dsl.ir import Outcome, Request

from . import _options

OUTCOMES = {
    "Solve_Succeeded": Outcome.SOLVED,
    "Solved_To_Acceptable_Level": Outcome.SOLVED,
    "Infeasible_Problem_Detected": Outcome.INFEASIBLE,
    "Diverging_Iterates": Outcome.UNBOUNDED,
    "User_Requested_Stop": Outcome.STOPPED,
    "Maximum_Iterations_Exceeded": Outcome.STOPPED,
}
# From this many variables on, iterations are costly enough to choose options for speed.
_LARGE = 500
# In an interval that is narrower than this share of its ends, a warm start's step inside is lost in rounding.
_NARROW = 1e-8
QUIET = {"sb": "yes", "print_level": 0, "option_file_name": ""}
# A local solve proves nothing, so its tolerances and limits are the user's to set. A name may have a prefix.
_REFUSED = {
    r"(.*\.)?bound_relax_factor": "outside their bounds, multipliers turn negative and hide a duality gap. Use 'tol'",
    r"(.*\.)?nlp_(lower|upper)_bound_inf": "Ipopt would ignore bounds of the program. Leave it out",
    r"(.*\.)?(mumps_pivot_order|bound_mult_init_method|fixed_variable_treatment)": "it can crash Ipopt. Leave it out",
    r"(.*\.)?option_file_name": "the settings in a file would go unchecked. Put them in solver_options",
}


def check(
    given: Mapping[str, Any], accept: Callable[[str, Any], Any], can_start: Callable[[dict[str, Any]], bool]
) -> dict[str, Any]:
    """Only when it starts does Ipopt find that settings conflict, or that a linear solver is not installed."""
    checked = _options.check("Ipopt", given, None, _REFUSED, accept)
    if not can_start(checked | QUIET):
        raise OptionError(f"Ipopt cannot start with {checked} in solver_options. It may lack a library that they name.")
    return checked


def is_warm(request: Request) -> bool:
    """Whether to start warm. The first multipliers are then mu over the slacks, and a slack of zero crashes Ipopt 3.14.

    That takes a narrow interval, or more equations than free variables, since Ipopt then keeps the fixed ones.
    """
    if not request.warm:
        return False
    (lower, upper), (low, high) = request.bounds, request.row_bounds
    left, right = np.concatenate([lower, low]), np.concatenate([upper, high])
    is_narrow = (left < right) & (right - left < _NARROW * np.maximum(np.abs(left), 1.0))
    keeps_fixed = (lower == upper).any() and (low == high).sum() > (lower < upper).sum()
    is_pushed_by_user = any("bound_" in name.lower() for name in request.solver_options)
    return not (is_narrow.any() or keeps_fixed or is_pushed_by_user)


def options(request: Request) -> dict[str, Any]:
    chosen: dict[str, Any] = {
        **QUIET,
        "tol": request.tolerance,
        "constr_viol_tol": request.tolerance,
        "acceptable_tol": 1e3 * request.tolerance,
        "acceptable_constr_viol_tol": 10 * request.tolerance,
        "acceptable_iter": 5,
        "max_iter": 500,
        "diverging_iterates_tol": 1e12,
        # Relaxed bounds would let u'g go negative and arguments leave their domains.
        "bound_relax_factor": 0.0,
        # QAMD orders dense rows, such as a duality gap, last. METIS can crash some wheels (casadi/casadi#4374).
        "mumps_pivot_order": 6,
    }
    if len(request.start) > _LARGE:
        # The adaptive barrier needs fewer iterations there.
        chosen |= {"mu_strategy": "adaptive", "mumps_permuting_scaling": 0}
    if is_warm(request):
        pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
        chosen |= dict.fromkeys(pushes, 1e-6) | {"mu_init": 1e-5, "bound_mult_init_method": "mu-based"}
    return chosen | dict(request.solver_options)
