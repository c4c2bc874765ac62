"""Answers questions about the followers at one x: their exact response, its ties, and its sensitivity."""
