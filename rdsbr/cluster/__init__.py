"""Regions on threads or on dask, and checkpoints."""
