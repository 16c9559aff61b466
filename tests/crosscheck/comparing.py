"""How near two results must be: within the tolerance, or within the sampling error."""

import numpy as np

# A sampling bound is exceeded by chance with a probability of 2 exp(-25), or 3e-11, for each number that it covers.
SURPRISE = 25
# How far one run may lie from the mean in a way too rare to have been seen, in molecules times their largest weight.
UNSEEN_BURST = 4


def relative_errors(values, truth, name, description):
    """Return the error of each species, output or total in the measure of docs/trust.md.

    That is the mean absolute difference over the mean. A variance is measured against itself plus the mean, of which
    it is computed as a correction. A sum can cancel, so it is measured against the largest of its kind.
    """
    others = (0, *range(2, truth[name].ndim))
    scale = abs(truth[name]).mean(others)
    if name in ("variance", "total_variance"):
        scale = scale + abs(truth["mean_count" if name == "variance" else "total_mean"]).mean(others)
    elif name == "two_time_covariance":
        scale = scale + abs(truth["mean_count"]).mean() / np.prod(truth[name].shape[4:])
    is_species = np.arange(len(scale)) < len(description.species)
    scale = np.maximum(scale, scale.max() * np.where(is_species & (truth[name].ndim < 4), 1e-2, 1))
    return abs(values[name] - truth[name]).mean(others) / np.maximum(scale, 1e-6)


def assert_within_tolerance(values, truth, names, tolerance, description, label):
    for name in names:
        assert values[name].shape == truth[name].shape, f"{label}: {name} has the wrong shape"
        errors = relative_errors(values, truth, name, description)
        worst = np.argmax(np.nan_to_num(errors, nan=np.inf))
        assert errors[worst] <= tolerance, (
            f"{label}: {name} of number {worst} is off by {errors[worst]:.3g}, and {tolerance:.3g} is allowed.\n"
            f"Found:\n{values[name][:, worst].squeeze()}\nExpected:\n{truth[name][:, worst].squeeze()}"
        )


def bernstein_bound(variance, reach, runs):
    """Bound the error of an average of `runs` values that have this variance and lie within `reach` of their mean."""
    return np.sqrt(2 * SURPRISE * abs(variance) / runs) + 2 * SURPRISE * reach / (3 * runs)


def reach_of(deviations, weight):
    """Return how far a run may lie from the mean: as far as any did, or by a burst that none has seen."""
    return np.maximum(abs(deviations).max(axis=0), UNSEEN_BURST * weight)


def assert_within(values, truth, bound, label):
    excess = abs(values - truth) - bound - 1e-9
    worst = np.unravel_index(np.argmax(np.nan_to_num(excess, nan=np.inf)), excess.shape)
    assert excess[worst] <= 0, (
        f"{label} at {list(map(int, worst))} is {values[worst]:.5g}, and not {truth[worst]:.5g} ± {bound[worst]:.3g}"
    )


def assert_within_sampling_error(arrays, exact, description, label):
    """Compare sampled means and variances with the exact ones, using the single runs for the size of the tails."""
    deviations = arrays["trajectory"] - exact["mean_count"]
    runs = len(deviations)
    of_species = deviations[:, :, : len(description.species)]
    of_totals = np.einsum("rtsx,tksx->rtk", of_species, exact["total_weights"])
    weights = abs(exact["total_weights"]).sum(axis=2).max(axis=2)  # [time, total]
    for mean, variance, own, weight in (
        ("mean_count", "variance", deviations, weights[:, : deviations.shape[2], None]),
        ("total_mean", "total_variance", of_totals, weights),
    ):
        reach = reach_of(own, weight) * (exact[variance] > 1e-12)
        assert_within(arrays[mean], exact[mean], bernstein_bound(exact[variance], reach, runs), f"{label}: {mean}")
        spread = np.maximum((own**2).var(axis=0), 2 * exact[variance] ** 2)  # no less than for a normal distribution
        bound = bernstein_bound(spread, reach**2, runs)
        assert_within(arrays[variance], exact[variance], bound, f"{label}: {variance}")


def assert_samples_agree(first, second, description, label):
    """Compare the means of each species in two independent samples, in each compartment and over the grid."""
    species = slice(len(description.species))
    counts = np.concatenate([first["trajectory"], second["trajectory"]])[:, :, species]
    runs = min(len(first["trajectory"]), len(second["trajectory"]))
    for name, own in (("mean_count", counts), ("total_mean", counts.sum(axis=-1))):
        bound = bernstein_bound(2 * own.var(axis=0), 2 * reach_of(own - own.mean(axis=0), 1), runs)
        assert_within(first[name][:, species], second[name][:, species], bound, f"{label}: {name}")
