"""The master equation."""
