"""The ways to combine a product and a model into a price."""
