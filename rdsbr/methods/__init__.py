"""The solvers without memory, and the table of all methods."""
