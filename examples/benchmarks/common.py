def relative_error(values, truth):
    """The mean absolute difference after time 0 over the mean of `truth`, for the worst species."""
    others = [dim for dim in truth.dims if dim != "species"]
    return float((abs(values - truth)[1:].mean(others) / truth[1:].mean(others)).max())
