"""A user's check that every backend at hand gives the same prices."""
