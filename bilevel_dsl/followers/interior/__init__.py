"""An interior-point method for a large follower over dense data, with BLAS for its linear algebra."""
