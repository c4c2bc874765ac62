"""MPS + AUX, the format of MibS and BOBILib for linear bilevel programs.

The MPS file, or an LP file in its place, has every variable and row, and the leader's objective. The AUX file says
which of them are the follower's, and gives its objective. A solution file gives the variables values. This package
reads and writes plain arrays; `model/linear.py` makes a model of them.
"""
