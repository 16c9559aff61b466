"""This package discretises a model: it turns a `Model` into a `System`, the arrays that define its RDME.

The reaction-diffusion master equation (RDME) counts the molecules in each compartment, and treats diffusion as hops
between neighbouring compartments. `build.py` makes the `System` of `system.py`, and is the place to start reading.
"""
