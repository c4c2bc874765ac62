"""The sizes at which numbers stop meaning what they say."""

INFINITE = 1e20
"""A bound this large is no bound, as in HiGHS and SCIP."""

HUGE = 1e15
"""SCIP treats numbers from here on as good as infinite, and a sum with one has lost every digit after the point."""

FAR = 1e7
"""In a scaled model, a limit this far out is idle or the scale is wrong: its rounding is as large as a tolerance."""
