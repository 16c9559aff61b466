"""Compartments, neighbours, windows and regions. This package knows no chemistry."""
