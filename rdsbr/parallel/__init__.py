"""Teams on threads or on dask, halos and checkpoints. This package knows no solver."""
