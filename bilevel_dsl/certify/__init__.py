"""Proofs and counterexamples for the assumptions behind the reformulations."""
