"""The `bilevel` command."""
