"""Monte Carlo, with Longstaff-Schwartz for early exercise. docs/design.md follows a trade through it."""
