"""This package samples exact trajectories of the RDME, for the methods `ssa` and `guided`.

`ensemble.py` hands out batches of runs, which `sampler.py` makes with the event loop of `kernel.py`. `guided` also
subtracts the control variate of `control.py`. `tally.py` sums the batches, and `estimates.py` turns those sums into
means, variances and standard errors.

A *run* is one trajectory, a *site* is a compartment, and a *law* is a rate law that is not mass action up to third
order. The shape of an array is written as its indices, such as [site, species].
"""
