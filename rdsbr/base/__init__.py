"""The lowest layer holds errors, limits on input and memory, atomic files, and the tools that compile kernels."""
