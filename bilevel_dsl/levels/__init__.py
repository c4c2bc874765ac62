"""Models beyond the optimistic two levels, solved as sequences of those: pessimistic followers, and min-max-min."""
