"""Decides what may be claimed. Read `tolerances`, then `points`, `bounds`, `claims`, `written` and `gate`."""
