"""The moment closures without memory, from the rate equations to Kirkwood's closure, solved as one system of ODEs.

`equations.py` has the right-hand side, with its kernels in `site_kernels.py` and `pair_kernels.py`. `integrate.py` has
the run loop. `accuracy.py` estimates the errors, and `cost_model.py` the costs.
"""
