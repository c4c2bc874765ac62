"""Decides what may be claimed. Read `tolerances`, then `points`, `bounds` and `claims`."""
