"""An interior-point method for a large follower over dense data or many cones, which also gives its sensitivity."""
