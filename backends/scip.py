"""SCIP, for global solves: spatial branching on nonconvex terms, integers, and pairs as SOS1 constraints."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
import pyscipopt as scip

from bilevel_dsl.ir import Outcome, Program, Request, Solution

from . import _scip_lazy
from ._scip_errors import errors_hidden

_OUTCOMES = {
    "optimal": Outcome.SOLVED,
    "gaplimit": Outcome.SOLVED,
    "duallimit": Outcome.SOLVED,
    "infeasible": Outcome.INFEASIBLE,
    "unbounded": Outcome.UNBOUNDED,
    "timelimit": Outcome.STOPPED,
    "nodelimit": Outcome.STOPPED,
    "totalnodelimit": Outcome.STOPPED,
    "userinterrupt": Outcome.STOPPED,
}
_FORMULAS: dict[str, Callable[..., Any]] = {
    "multiply": lambda _, a, b: a * b,
    "power": lambda exponent, a: a**2 if exponent == 2 and _is_short(a) else scip.scip.buildGenExprObj(a) ** exponent,
    "reciprocal": lambda _, a: scip.scip.buildGenExprObj(a) ** -1,
    "exp": lambda _, a: scip.exp(a),
    "log": lambda _, a: scip.log(a),
    "entr": lambda _, a: -a * scip.log(a + 1e-9),
    "logaddexp": lambda _, a, b: scip.log(scip.exp(a) + scip.exp(b)),
    "sigmoid": lambda _, a: (1 + scip.exp(-a)) ** -1,
    "abs": lambda _, a: abs(a),
    "sin": lambda _, a: scip.sin(a),
    "cos": lambda _, a: scip.cos(a),
    "tan": lambda _, a: scip.sin(a) / scip.cos(a),
    "sinh": lambda _, a: (scip.exp(a) - scip.exp(-a)) / 2,
    "cosh": lambda _, a: (scip.exp(a) + scip.exp(-a)) / 2,
    "tanh": lambda _, a: 1 - 2 * (1 + scip.exp(2 * a)) ** -1,
    "asinh": lambda _, a: scip.log(a + scip.sqrt(a**2 + 1)),
    "atanh": lambda _, a: (scip.log(1 + a) - scip.log(1 - a)) / 2,
}
# A point this far out is SCIP's stand-in for infinity, and the bound that comes with it means nothing.
_FAR = 1e12
_LONG, _SMALL = 20, 1e-4
_TIGHTEST = 1.01e-7


def _is_short(expression: Any) -> bool:
    return isinstance(expression, scip.Expr) and len(expression.terms) <= 4


class _Watch(scip.Eventhdlr):
    """Returns to Python after each LP and node, which is when a signal can be seen and progress reported."""

    def __init__(self, request: Request, variables: list[Any]) -> None:
        self.request, self.variables, self.cutoff = request, variables, request.cutoff
        self.error: BaseException | None = None

    def eventinit(self) -> None:
        kinds = scip.SCIP_EVENTTYPE
        self.model.catchEvent(kinds.NODESOLVED | kinds.LPEVENT | kinds.BESTSOLFOUND | kinds.PRESOLVEROUND, self)

    def eventexec(self, event: Any) -> None:
        self.guarded(lambda: self._report(event.getType()))

    def guarded(self, callback: Callable[[], Any]) -> Any:
        """SCIP cannot pass on an error, so it is kept, and raised again once SCIP has returned."""
        try:
            return None if self.error else callback()
        except BaseException as error:
            self.error = error
            self.model.interruptSolve()
            return None

    def _report(self, kind: int) -> None:
        model, request = self.model, self.request
        if kind == scip.SCIP_EVENTTYPE.BESTSOLFOUND:
            if request.found:
                request.found(_values(model, model.getBestSol(), self.variables))
        elif request.interrupted():
            model.interruptSolve()
        elif model.getStage() == scip.SCIP_STAGE.SOLVING:
            if request.progress:
                request.progress(_real(model.getPrimalbound()), _real(model.getDualbound()))
            # Only where a heuristic could find a point. Just after branching, it crashes SCIP's estimate of the tree.
            if request.latest_cutoff and kind & scip.SCIP_EVENTTYPE.LPEVENT and not model.getNChildren():
                self._lower_cutoff(request.latest_cutoff())

    def _lower_cutoff(self, cutoff: float) -> None:
        if cutoff < min(self.cutoff, self.model.getPrimalbound()):
            self.cutoff = cutoff
            self.model.setObjlimit(cutoff)


class ScipBackend:
    features: ClassVar[frozenset[str]] = frozenset(
        {"quadratic", "nonlinear", "cones", "pairs", "integer", "global", "lazy"}
    )

    def __init__(self, program: Program) -> None:
        self._program = program

    def solve(self, request: Request) -> Solution:
        unsupported = {layer.operation for layer in self._program.tape.layers} - _FORMULAS.keys()
        if unsupported:
            return Solution(Outcome.FAILED, message=f"SCIP has no {', '.join(sorted(unsupported))}")
        model = scip.Model()
        model.hideOutput()
        with errors_hidden():
            try:
                variables = self._build(model, request)
                watch = _Watch(request, variables)
                _configure(model, request)
                model.includeEventhdlr(watch, "watch", "")
                if request.lazy:
                    _scip_lazy.include(model, request, variables, watch.guarded)
            except TimeoutError:
                return Solution(Outcome.STOPPED, message="no time left")
            except Exception as error:  # PySCIPOpt raises the base class.
                return Solution(Outcome.FAILED, message=str(error))
            try:
                model.optimizeNogil()
                status = model.getStatus()
            except Exception as error:
                status = str(error)
            answer = _read(model, variables, status, watch.cutoff)
            model.freeProb()
        if watch.error:
            raise watch.error
        return answer

    def _build(self, model: Any, request: Request) -> list[Any]:
        program, tape = self._program, self._program.tape
        variables = [
            model.addVar(vtype="I" if integer else "C", lb=_limit(lower), ub=_limit(upper))
            for lower, upper, integer in zip(*request.bounds, program.integer, strict=True)
        ]
        known = list(zip(variables, request.start, strict=True))
        inputs = np.array([*variables, *request.parameters.tolist(), None], dtype=object)[:-1]
        symbols = [*program.symbols, *program.parameters]
        ends = np.cumsum([symbol.size for symbol in symbols])
        leaves = dict(zip(symbols, np.split(inputs, ends[:-1]), strict=True))
        columns: list[Any] = [1.0, *(entry for symbol in tape.symbols for entry in leaves[symbol])]
        at_start = tape.columns(
            dict(zip(symbols, np.split(np.append(request.start, request.parameters), ends[:-1]), strict=True))
        )

        def named(row: Any, start: float, lower: float | None, upper: float | None = None) -> Any:
            """A variable equal to the row."""
            variable = model.addVar(lb=lower, ub=upper)
            model.addCons(row - variable == 0)
            known.append((variable, start))
            return variable

        def shortened(row: Any, start: float) -> Any:
            """SCIP multiplies sums out, which squares a long one's length and a small coefficient's size."""
            if not isinstance(row, scip.Expr):
                return row
            is_uneven = len(row.terms) > 1 and any(len(term) and 0 < abs(a) < _SMALL for term, a in row.terms.items())
            return named(row, start, None) if len(row.terms) > _LONG or is_uneven else row

        for layer in tape.layers:
            sums = zip(*(_sums(rows, columns, request) for rows in layer.arguments), strict=True)
            starts = np.column_stack([rows @ at_start[: layer.start] for rows in layer.arguments])
            for arguments, own in zip(sums, starts, strict=True):
                # The rows of a quadratic form stay as they are, or SCIP could not see that it is convex.
                if not (layer.operation == "multiply" and any(map(_is_short, arguments))):
                    arguments = tuple(map(shortened, arguments, own))
                constant = all(isinstance(argument, float) for argument in arguments)
                formula = _FORMULAS[layer.operation]
                columns.append(
                    float(layer.value(np.array(arguments))) if constant else formula(layer.exponent, *arguments)
                )
        objective, *rows = (scip.Expr() + row for row in _sums(tape.outputs, columns, request))
        value, *values = tape.outputs @ at_start
        low, high = request.row_bounds
        position = program.constraint_count
        for row, lower, upper in zip(rows[:position], low, high, strict=False):
            if np.isfinite(lower) or np.isfinite(upper):
                model.addCons(scip.ExprCons(row, lhs=_limit(lower), rhs=_limit(upper)))
        for block in program.cones:
            entries = [
                named(rows[position + i], values[position + i], 0.0 if signed else None)
                for i, signed in enumerate(block.signed)
            ]
            for i in range(block.count):
                _add_cone(model, block, i, entries[i * block.dimension : (i + 1) * block.dimension])
            position += len(entries)
        for left in range(position, position + program.pair_count):
            pair = (left, left + program.pair_count)
            sides = [named(rows[i], values[i], 0.0, _limit(high[i])) for i in pair]
            model.addConsSOS1(sides)
        if not (isinstance(objective, scip.Expr) and objective.degree() <= 1):
            epigraph = model.addVar(lb=None)
            model.addCons(objective - epigraph <= 0)
            known.append((epigraph, value))
            objective = epigraph
        model.setObjective(objective)
        if request.warm and np.isfinite([start for _, start in known]).all():
            solution = model.createSol()
            for variable, start in known:
                model.setSolVal(solution, variable, start)
            model.addSol(solution)
        return variables


def _sums(rows: Any, columns: list[Any], request: Request) -> Iterator[Any]:
    """Each sparse row as a SCIP expression, or as a float if it is constant."""
    for start, stop in zip(rows.indptr[:-1], rows.indptr[1:], strict=True):
        if request.expired():
            raise TimeoutError
        terms = [
            w * columns[i]
            for i, w in zip(rows.indices[start:stop].tolist(), rows.data[start:stop].tolist(), strict=True)
        ]
        yield float(sum(terms)) if all(isinstance(term, float) for term in terms) else scip.quicksum(terms)


def _add_cone(model: Any, block: Any, index: int, entries: list[Any]) -> None:
    if block.kind == "soc":
        model.addCons(scip.sqrt(scip.quicksum(entry * entry for entry in entries[1:])) <= entries[0])
        return
    a, b, c = entries
    if block.kind == "exp":
        # The shift keeps the boundary b = 0 of the cone inside the logarithms' domain.
        model.addCons(a + b * scip.log(b + 1e-9) - b * scip.log(c + 1e-9) <= 0)
    else:
        model.addCons(abs(c) <= a ** float(block.alpha[index]) * b ** float(1 - block.alpha[index]))


def _configure(model: Any, request: Request) -> None:
    if request.expired():
        raise TimeoutError
    model.setParams(
        {
            "limits/time": min(request.seconds, 1e20),
            "limits/absgap": request.gap,
            "limits/gap": request.relative_gap,
            "limits/totalnodes": -1 if request.nodes is None else request.nodes,
            # In trouble, SCIP tightens its LP tolerances a thousandfold. Below 1e-10, SoPlex says no on stderr.
            "numerics/feastol": max(request.tolerance, _TIGHTEST),
            "numerics/dualfeastol": _TIGHTEST,
            "propagating/obbt/dualfeastol": _TIGHTEST,
            "constraints/nonlinear/tightenlpfeastol": False,
            "misc/catchctrlc": False,
            "misc/usesymmetry": 0,
            "heuristics/multistart/freq": -1,
        }
    )
    if np.isfinite(request.cutoff):
        model.setObjlimit(request.cutoff)


def _read(model: Any, variables: list[Any], status: str, cutoff: float) -> Solution:
    outcome = _OUTCOMES.get(status, Outcome.FAILED)
    found = model.getSols()[:5]
    points = [_values(model, solution, variables) for solution in found]
    if outcome == Outcome.INFEASIBLE:
        return Solution(outcome, bound=cutoff, message=status)
    if points and np.abs(points[0]).max() > _FAR and outcome != Outcome.UNBOUNDED:
        return Solution(Outcome.FAILED, message="the iterates diverge")
    bound = _real(model.getDualbound()) if outcome in (Outcome.SOLVED, Outcome.STOPPED) else -np.inf
    if not points:
        return Solution(outcome, bound=bound, message=status)
    return Solution(
        outcome, points[0], model.getSolObjVal(found[0]), bound=bound, others=tuple(points[1:]), message=status
    )


def _values(model: Any, solution: Any, variables: list[Any]) -> Any:
    return np.array([model.getSolVal(solution, variable) for variable in variables])


def _limit(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _real(value: float) -> float:
    return value if abs(value) < 1e19 else float(np.copysign(np.inf, value))
