"""This package solves the moment closures without memory, from the rate equations to Kirkwood's, as ODEs.

`equations.py` has the right-hand side, with its kernels in `site_kernels.py` and `pair_kernels.py`. `integrate.py` has
the run loop. `accuracy.py` estimates the errors, and `cost_model.py` the costs.
"""
