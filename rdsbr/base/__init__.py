"""Errors, limits, memory, files, compiler settings and vectors."""
