"""Each product along a path, with its controls and its regressors."""
