"""Brings every way of typing a model to one form. `contract` says what a reduction is; scaling is the last."""
