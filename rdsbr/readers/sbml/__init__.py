"""This package converts a reaction network in SBML level 2 or 3 into a `Model`.

`merge.build_model` is the entry point, and the work has four steps:

1. `document.py` opens the file with libsbml, and refuses what is not supported.
2. `symbols.py` and `formulas.py` translate its MathML into expression trees over molecule counts.
3. `network.py` collects the initial counts, the reaction channels (`laws.py`), the events and the outputs.
4. `merge.py` writes those as the arguments of `Model`, in the space that `placement.py` gives each compartment.

A *floating* species is one that reactions may change, unlike a boundary or constant species or one that a rule defines.
A *switch* is a parameter or a boundary species that events change. The *base model* is what the TOML model file
describes by itself: the grid, the zones, diffusion and so on.
"""
