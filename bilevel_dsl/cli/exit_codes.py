"""What the command's exit code says."""

BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141
CODES = {"optimal": 0, "feasible": 3, "unverified": 4, "infeasible": 5, "unbounded": 6, "unknown": 7}
CODES |= {"certified": 0, "refuted": 1}
HELP = """exit codes:
  0    optimal; certified; a solution that is bilevel feasible
  1    refuted; a solution that is not bilevel feasible
  2    bad input
  3    feasible, without proof of optimality
  4    unverified
  5    infeasible
  6    unbounded
  7    unknown
  130  interrupted"""
