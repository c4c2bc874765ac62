"""Which of SCIP's parameters the user may set.

Of its thousands, many can change what counts as feasible or as proved. So only those pass that steer the search.
"""

from collections.abc import Mapping
from typing import Any

import pyscipopt as scip

from . import _options
from ._scip_errors import errors_hidden

# Whether, when and how often a plugin runs.
_SCHEDULE = "(sepa|prop)?freq|(presol)?priority|(presol)?timing|delay|max(pre)?rounds(root)?|maxsepacuts(root)?"
_STEERING = (
    "(heuristics|branching|nodeselection|cutselection|randomization|history|display|table|visual|parallel)/.*",
    "(separating|presolving|propagating)/[^/]*",
    f"(separating|presolving|propagating|constraints)/[^/]*/({_SCHEDULE})",
    "limits/(memory|nodes|stallnodes|solutions|bestsol|restarts)",
    "lp/(initalgorithm|resolvealgorithm|pricing|scaling|presolving|threads|solutionpolishing|(col|row)agelimit)",
    "conflict/(enable|useprop|useinflp|useboundlp|usesb|usepseudo)",
    "misc/(allowstrongdualreds|allowweakdualreds|avoidmemout|printreason)",
    "estimation/restarts/restartpolicy|memory/savefac",
)
_REFUSED = {
    "numerics/.*|.*feastol.*|lp/check.*": _options.TOLERANCE,
    "limits/(gap|absgap|primal|dual|objectivestop)": _options.GAP,
    "limits/(soft)?time|timing/.*": _options.TIME,
    "limits/totalnodes": "the methods set it for each of their trees. Use 'limits/nodes' or work_limit=",
    "misc/catchctrlc": "Ctrl-C has to reach Python, which then returns the best point so far. Leave it out",
    "constraints/SOS1/.*cuts.*": "SCIP's cuts for SOS1 sets can cut off the optimum. Leave it out",
    "constraints/nonlinear/reformbinprods.*|nlp/disable|nlpi/.*": "it can crash SCIP on our programs. Leave it out",
    f"(?!({'|'.join(_STEERING)})$).*": _options.UNVETTED,
}


def check(options: Mapping[str, Any]) -> dict[str, Any]:
    model = scip.Model()
    model.hideOutput()
    defaults = model.getParams()

    def accept(name: str, value: Any) -> Any:
        value = _options.typed(value, type(defaults[name]))
        try:
            model.setParam(name, value)
        except (ValueError, TypeError, OverflowError):
            raise ValueError("that is not among the values that it allows.") from None
        return value

    with errors_hidden():
        return _options.check("SCIP", options, defaults, _REFUSED, accept)
