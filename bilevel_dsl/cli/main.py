"""The command's arguments and its handling of errors. The solver is imported only once there is work for it."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from bilevel_dsl import __version__
from bilevel_dsl.cli.exit_codes import BAD_INPUT, BROKEN_PIPE, HELP, INTERRUPTED
from bilevel_dsl.errors import BilevelError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"bilevel: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    layout: dict[str, Any] = {"epilog": HELP, "formatter_class": argparse.RawDescriptionHelpFormatter}
    summary = "Solve and check bilevel programs, each given as an MPS or LP file and an AUX file."
    parser = _Parser(prog="bilevel", description=summary, **layout)
    parser.add_argument("--version", action="version", version=f"bilevel-dsl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def on_file(name: str, summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, **layout)
        command.add_argument("file", type=Path, metavar="FILE", help="the MPS or LP file, gzipped or not")
        command.add_argument("--aux", type=Path, help="the AUX file (default: the .aux or .txt beside FILE)")
        command.add_argument("--encoding", help="the code page of the two files, such as cp1252 (default: UTF-8)")
        return command

    solve = on_file("solve", "solve the program")
    solve.add_argument("--method", default="auto", help="auto (default), global, descent, search, relaxation or direct")
    solve.add_argument("--reformulation", help="run this reformulation: wdp, mpec or mdp (default: as needed)")
    solve.add_argument("--backend", help="run this NLP solver: ipopt, casadi, cyipopt or scipy (default: as needed)")
    solve.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop after this time")
    solve.add_argument("--work-limit", type=float, metavar="UNITS", help="stop reproducibly; a unit is about a second")
    solve.add_argument("--seed", type=int, default=0, help="for the random starts (default: 0)")
    solve.add_argument("--workers", type=int, default=1, help="processes for starts and proofs (default: 1)")
    solve.add_argument("--solution", type=Path, metavar="OUT", help="write the point here, a column on each line")
    solve.add_argument("--verbose", action="store_true", help="print the iterations")
    check = on_file("check", "print the certificate, or verify a solution")
    check.add_argument("--solution", type=Path, metavar="IN", help="verify a point from solve, SCIP, MibS or BOBILib")
    check.add_argument("--explain", action="store_true", help="print which methods a solve would run, and why")
    reformulate = on_file("compile", "print the single-level reformulation")
    reformulate.add_argument("--reformulation", default="wdp", help="wdp (default), mpec or mdp")
    reformulate.add_argument("--output", type=Path, metavar="OUT", help="write it as .lp, .mps, .nl or .gms instead")
    for command in (solve, check):
        command.add_argument("--mip-solver", default="auto", help="for branch and bound: auto (default) or gurobi")
        command.add_argument("--json", action="store_true", help="print one JSON object instead of the report")
        command.add_argument("--pessimistic", action="store_true", help="the leader gets the worst optimal response")
    reformulate.set_defaults(pessimistic=False)
    commands.add_parser("backends", help="list the backends and whether each can be loaded")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain(f"warning: {message}")
            from bilevel_dsl.cli.commands import COMMANDS

            code = COMMANDS[arguments.command](arguments)
            sys.stdout.flush()
            return code
    except BilevelError as error:
        _complain(str(error))
        return BAD_INPUT
    except KeyboardInterrupt:
        _complain("interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # The reader has gone, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE


def _complain(message: str) -> None:
    print("bilevel:", "".join(c if c.isprintable() else " " for c in message), file=sys.stderr)
