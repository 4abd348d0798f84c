"""Array-API mathematics that knows no finance."""
