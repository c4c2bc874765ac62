"""The solution methods, and the verification that they all end with."""
