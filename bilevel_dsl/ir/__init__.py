"""The neutral intermediate representation: expressions, programs, and the contract with backends.

The names exported here are the ones that an outside backend needs.
"""

from bilevel_dsl.ir.backend import Backend, Outcome, Request, Solution
from bilevel_dsl.ir.program import Program

__all__ = ["Backend", "Outcome", "Program", "Request", "Solution"]
