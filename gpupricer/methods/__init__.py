"""The methods other than Monte Carlo, and what all methods share."""
