"""A search over faces for linear and convex quadratic followers, made of warm-started LPs."""
