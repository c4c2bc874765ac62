"""Newton's method on the few variables or vertices that a large follower's response uses."""
