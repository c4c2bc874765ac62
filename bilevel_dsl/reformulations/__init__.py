"""Single-level programs from the standard form."""

from bilevel_dsl.reformulations.mdp import mdp
from bilevel_dsl.reformulations.mpec import mpec, relaxed_mpec
from bilevel_dsl.reformulations.wdp import wdp

NAMES = ("wdp", "mpec", "mdp")

__all__ = ["NAMES", "mdp", "mpec", "relaxed_mpec", "wdp"]
