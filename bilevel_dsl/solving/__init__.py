"""Runs one call of `solve`: its options, its clock, the plan, the workers and the result."""
