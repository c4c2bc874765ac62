"""What is found out once about a model, and kept for all that solves it."""
