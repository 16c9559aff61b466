"""A model laid on its grid, as arrays."""
