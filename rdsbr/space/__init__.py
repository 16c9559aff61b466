"""Compartments, links, windows, the cascade and regions. This package knows no chemistry."""
