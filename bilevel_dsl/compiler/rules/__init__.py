"""A rule for each of cvxpy's atoms and constraints. `atoms` is the table of them."""
