"""What the followers do at one x: their exact response, its accuracy, its ties, and its derivatives.

`responses.py` asks `solver.py` for each follower's. A library finds it (`libraries.py`, `nonconvex.py`), and Newton's
method makes it exact (`newton.py`). `convex.py` decides when the last response or a working set is the better start.
"""
