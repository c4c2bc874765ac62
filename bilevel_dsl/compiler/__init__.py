"""From cvxpy objects to the standard form, and the analyses of that form."""
