"""Kernels that are compiled for one network."""
