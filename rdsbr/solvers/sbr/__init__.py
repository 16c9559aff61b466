"""The memory solver: history, kernels, one region's step and step control."""
