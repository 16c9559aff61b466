"""This package holds what a user describes: species, reactions, expressions, units, geometry and options.

It also has the tools that work on expressions (parsing, evaluation, dimensional analysis and interval arithmetic),
and the rules that coarsen images onto a grid. Nothing in it needs numba.
"""
