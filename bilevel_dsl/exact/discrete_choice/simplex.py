"""Formulations without multipliers for a follower that picks one option of each group.

With constant costs, an open option j makes the follower take one that is at least as cheap. These are the
closest-assignment rows of location theory:  open_j(x) <= the sum of y_k over the options with c_k <= c_j.

With costs c_j(x), a binary z_j picks the option, and P_j stands for z_j x. The leader's rows and the preferences
c_j(x) <= c_k(x) are multiplied by z_j, and the P_j of a group add up to x. That is the convex hull of one group's
choices, as in Casorrán, Fortz, Labbé and Ordóñez, "A study of general and security Stackelberg game formulations".
"""

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import Level
from bilevel_dsl.exact.assignments import Assignments
from bilevel_dsl.exact.discrete_choice.products import Products
from bilevel_dsl.ir.expression import Array, Box, Expression, Symbol, join, lift, stack
from bilevel_dsl.ir.intervals import row_ranges
from bilevel_dsl.ir.program import Constraints, Variables
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.ir.tolerances import CANCELLATION
from bilevel_dsl.reformulations.envelopes import mccormick
from bilevel_dsl.reformulations.parts import Block
from bilevel_dsl.structure.discrete_choice import Choice

# So many of the leader's rows are tried as budgets, the longest first.
_MOST_BUDGETS = 20


def within_reach(choice: Choice, x: Symbol, budgets: Assignments) -> Array:
    """The options that may be taken: the leader's rows let it close all the cheaper ones of their group.

    So where at most r options can go, only the r + 1 best are left.
    """
    costs, gates = choice.cost.constant * choice.size, Tape(choice.gates).slopes([x])[:, budgets.entries]
    order = np.lexsort((costs, choice.group))
    group, gates = choice.group[order], sp.csr_array(gates[order])
    first, gated = np.searchsorted(group, group), np.flatnonzero(np.diff(gates.indptr))
    # Closing takes a binary's step where its gate falls with it. A second gate on the same binary costs nothing more.
    is_new = np.zeros(len(gated), dtype=bool)
    is_new[np.unique(group[gated] * gates.shape[1] + gates.indices, return_index=True)[1]] = True
    is_paid = is_new & (budgets.widths[gates.indices] == 1)
    rooms = budgets.room - row_ranges(budgets.rows, (np.zeros(gates.shape[1]), budgets.widths))[0]

    def before(amounts: Array) -> Array:
        """The sum over the better options of each one's group."""
        total = np.cumsum(amounts) - amounts
        return total - total[first]

    is_reached = before(1.0 * (np.diff(gates.indptr) == 0)) == 0
    for row in np.argsort(-np.diff(budgets.rows.indptr))[:_MOST_BUDGETS]:
        prices = np.zeros(len(order))
        prices[gated] = np.maximum(-gates.data * budgets.rows[[row]].toarray()[0, gates.indices], 0.0) * is_paid
        is_reached &= before(prices) <= rooms[row]
    is_reached[first] = True
    dearest = np.full(len(choice.abstain), -np.inf)
    np.maximum.at(dearest, group[is_reached], costs[order][is_reached])
    return costs <= (dearest + CANCELLATION * np.abs(dearest))[choice.group]


def closest_assignment(level: Level, choice: Choice, is_reached: Array) -> tuple[Expression, list[Block]]:
    """The response in new variables, and those with their rows. Each is the share of an option and all cheaper ones."""
    costs, reached = choice.cost.constant * choice.size, np.flatnonzero(is_reached)
    order = reached[np.lexsort((costs[reached], choice.group[reached]))]
    group, costs = choice.group[order], costs[order]
    taken = Symbol.vector("taken", len(order))
    follows = np.diff(group, prepend=-1) == 0
    shares = taken.expression - taken.expression[np.arange(len(order)) - follows] * (1.0 * follows)
    is_last_tie = ~np.append(follows[1:] & (np.diff(costs) <= CANCELLATION * np.abs(costs[1:])), False)
    last_tie = np.flatnonzero(is_last_tie)[np.cumsum(is_last_tie) - is_last_tie]
    may_abstain = choice.abstain[group]  # That costs nothing, and is always open.
    rows = [-shares, (choice.gates[order] - taken.expression[last_tie])[~may_abstain | (costs < 0)]]
    rows.append(shares[may_abstain & (costs > 0)])
    response = (shares * choice.size[order]).scatter(order, level.symbol.size)
    integers = order[level.variables.integer[order]]
    whole = Symbol.vector("whole", len(integers))
    blocks: list[Block] = [Variables.of(taken, 0.0, 1.0), Variables.of(whole, 0.0, choice.size[integers], True)]
    blocks.append(Constraints("closest assignment", stack(rows)))
    blocks.append(Constraints("integers", response[integers] - whole.expression, True))
    return response.with_entries(integers, whole.expression), blocks


class _Lifting:
    """A binary z for each option, and P for z times the entries of x that `sees` marks in the option's row.

    Abstaining is one more option, which costs nothing and is always open.
    """

    def __init__(self, level: Level, choice: Choice, x: Symbol, products: Products, by_group: bool) -> None:
        """An option sees what multiplies it in either objective, or with `by_group` any option of its group."""
        y, count, abstaining = level.symbol, level.symbol.size, np.flatnonzero(choice.abstain)
        slopes = sp.csr_array(Tape(choice.cost).slopes([x]).multiply(choice.size[:, None]))
        self.group, none = join([choice.group, abstaining]), sp.csr_array((len(abstaining), x.size))
        self.costs = sp.vstack([slopes, none], format="csr")
        self.constants = np.pad(choice.cost.constant * choice.size, (0, len(abstaining)))
        self.gates = stack([choice.gates, lift(np.ones(len(abstaining)))])
        self.members = sp.csr_array((np.ones(len(self.group)), (np.arange(len(self.group)), self.group)))
        sees = sp.vstack([abs(slopes) + products.wanted(y), none], format="csr")
        self.sees = sp.csr_array((self.members @ (self.members.T @ sees) if by_group else sees) > 0).sorted_indices()
        self.option, self.factor = option, factor = self.sees.tocoo().coords
        self._z, self._P = Symbol.vector("choice", len(self.group)), Symbol.vector("lifted", len(option))
        self.z, self.P = self._z.expression, self._P.expression
        self._place = sp.csr_array((1 + np.arange(len(option)), (option, factor)), shape=self.sees.shape)
        real = option < count
        products.define(y, option[real], factor[real], self.P[real] * choice.size[option[real]])
        self._picks = stack([self.z.transform(self.members.T) - 1.0, y.expression - self.z[:count] * choice.size])

    def times_choice(self, options: Array, matrix: sp.csr_array, constant: Array) -> Expression:
        """Each row of `matrix @ x + constant`, times its option's z."""
        entries = matrix.tocoo()
        columns = self._place[options[entries.row], entries.col] - 1 if entries.nnz else entries.col
        lifted = sp.csr_array((entries.data, (entries.row, columns)), shape=(len(options), self.P.size))
        return self.P.transform(lifted) + self.z[options] * constant

    def blocks(self, box: Box) -> list[Block]:
        low, high = (side[self.factor] for side in box)
        return [
            Variables.of(self._z, 0.0, 1.0, True),
            Variables.of(self._P, np.minimum(low, 0.0), np.maximum(high, 0.0)),
            Constraints("picks", self._picks, True),
        ]


def gated_choice(level: Level, choice: Choice, x: Symbol, box: Box, products: Products) -> list[Block]:
    """For options that the leader both prices and closes: what the group pays is at most the cost of any open one.

    Closed options loosen the convex hull so much that its size no longer pays. Nor does it for very large groups.
    """
    lifting = _Lifting(level, choice, x, products, by_group=False)
    least, most = (side + lifting.constants for side in row_ranges(lifting.costs, box))
    # A group never pays more than its dearest option can cost, or than one that is always open.
    caps, is_gated = np.full(len(choice.abstain), -np.inf), lifting.gates.varies()
    np.maximum.at(caps, lifting.group, most)
    np.minimum.at(caps, lifting.group[~is_gated], most[~is_gated])
    caps = caps[lifting.group]
    paid = lifting.times_choice(np.arange(len(lifting.group)), lifting.costs, lifting.constants)
    costs = x.expression.transform(lifting.costs) + lifting.constants
    excess = paid.transform(lifting.members.T)[lifting.group] - costs
    rows = [excess - (1.0 - lifting.gates) * np.maximum(caps - least, 0.0), paid - lifting.z * caps]
    factors = box[0][lifting.factor], box[1][lifting.factor]
    unit = np.zeros(lifting.P.size), np.ones(lifting.P.size)
    envelopes = mccormick(lifting.P, x.expression[lifting.factor], factors, lifting.z[lifting.option], unit)
    return [*lifting.blocks(box), envelopes, Constraints("lifted rows", stack(rows))]


def lifted_choice(level: Level, choice: Choice, leader: Level, box: Box, products: Products) -> list[Block]:
    """For options that are always open: the convex hull of each group's choices."""
    x, lifting = leader.symbol, _Lifting(level, choice, leader.symbol, products, by_group=True)
    costs, constants = lifting.costs, lifting.constants
    chosen, other = (lifting.members @ lifting.members.T).tocoo().coords
    chosen, other = chosen[chosen != other], other[chosen != other]
    # The bounds of x times z are half of McCormick's rows. The other half follows from the sums below.
    z, (low, high) = lifting.z[lifting.option], (side[lifting.factor] for side in box)
    rows = [z * low - lifting.P, lifting.P - z * high]
    rows.append(lifting.times_choice(chosen, costs[chosen] - costs[other], constants[chosen] - constants[other]))
    leader_rows = _linear_rows(leader)
    matrix = Tape(leader_rows).slopes([x])
    shared = sp.coo_array(lifting.sees.astype(float) @ (matrix != 0).T.astype(float))
    is_covered = shared.data == np.diff(matrix.indptr)[shared.col]
    options, which = shared.row[is_covered], shared.col[is_covered]
    rows.append(lifting.times_choice(options, matrix[which], leader_rows.constant[which]))
    keys, sums = np.unique(lifting.group[lifting.option] * x.size + lifting.factor, return_inverse=True)
    totals = lifting.P.scatter(sums, len(keys)) - x.expression[keys % x.size]
    return [*lifting.blocks(box), Constraints("lifted rows", stack(rows)), Constraints("lifted sums", totals, True)]


def _linear_rows(leader: Level) -> Expression:
    rows = stack([leader.inequalities, leader.equalities, -leader.equalities])
    return rows[Tape(rows).total_degrees() == 1]
