"""Which of HiGHS's options the user may set, and which programs they apply to."""

from collections.abc import Mapping
from typing import Any

import highspy

from . import _options

# How the names begin of those that only steer the search, or its output.
_STEERING = "mip_|simplex_|presolve|ipm_|hipo_|random_seed|threads|output_flag|log_|write_|solution_file"
_REFUSED = {
    ".*_tolerance|infinite_.*|.*_matrix_value|user_.*_scale": _options.TOLERANCE,
    "mip_(abs|rel)_gap|objective_target": _options.GAP,
    "objective_bound": _options.CUTOFF,
    "time_limit": _options.TIME,
    "solve_relaxation": "the optimum of a relaxation would pass for that of the model. Leave it out",
    "solver|run_crossover": "the methods need vertices, and some versions then drop integrality. Use 'mip_lp_solver'",
    "parallel|simplex_callback_frequency": "the limits and Ctrl-C rest on HiGHS's callbacks. Use 'threads' or workers=",
    f"(?!{_STEERING}).*": _options.UNVETTED,
}
_Type = highspy.HighsOptionType
_KINDS = {_Type.kBool: bool, _Type.kInt: int, _Type.kDouble: float, _Type.kString: str}


def check(options: Mapping[str, Any]) -> dict[str, Any]:
    def silent() -> Any:
        highs = highspy.Highs()
        highs.silent()
        return highs

    def accept(name: str, value: Any) -> Any:
        highs = silent()
        value = _options.typed(value, _KINDS[highs.getOptionType(name)[1]])
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ValueError("that is not among the values that it allows.")
        return value

    # HiGHS lists only some of its options.
    known = [name for name in options if silent().getOptionType(name)[0] == highspy.HighsStatus.kOk]
    listed = [name for name in dir(highspy.HighsOptions) if name[0] != "_"]
    return _options.check("HiGHS", options, [*known, *listed], _REFUSED, accept)


def applicable(options: Mapping[str, Any], is_mip: bool) -> dict[str, Any]:
    """Those that replace our own values. The limit on nodes does not, since the lesser of the two holds.

    An LP needs its basis and its ray, which presolve loses, and a small one runs in the caller's thread.
    """
    apart = ("mip_max_nodes",) if is_mip else ("presolve", "threads")
    return {name: value for name, value in options.items() if name not in apart}
