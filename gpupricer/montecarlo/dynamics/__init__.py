"""Each model's step along a path."""
