"""The normals that drive a path: where they come from, and what is done to them before a model sees them."""
