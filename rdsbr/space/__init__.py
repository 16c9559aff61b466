"""This package describes space: compartments, links, surfaces, windows, the block hierarchy and parallel regions.

It knows no chemistry.
"""
