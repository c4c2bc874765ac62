"""Enumeration of a finite list of cases: the leader's integer assignments, or the followers' vertices."""
