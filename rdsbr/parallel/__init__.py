"""This package runs solvers on threads or on dask, and keeps their checkpoints. It knows no solver.

A solver that decomposes its domain into regions uses `executor.py`. Independent tasks, such as batches of
stochastic runs, use `tasks.py`.
"""
