"""A book's trades on one set of spots: each asset is stepped once, into a tile of paths that all their payoffs read."""
