"""Ground truth for the stripes models, from guided sampling, and the error of a result against it."""

from typing import NamedTuple

import numpy as np
from common import OUTPUT

import rdsbr

GROUPS = 16
PERIOD = (16, 8, 1)


def folded(field):
    """[time after 0, species, x, y]: the mean over the repeats of the sources' pattern."""
    values = field.values[1:]
    shape = [part for size, period in zip(values.shape[2:], PERIOD, strict=False) for part in (size // period, period)]
    values = values.reshape(*values.shape[:2], *shape).mean(axis=tuple(range(2, 2 + len(shape), 2)))
    return values.reshape(*values.shape[:4])


class Accuracy(NamedTuple):
    square: float  # the mean-square error of a compartment
    noise: float  # the standard error of that figure

    @property
    def at_most(self):
        return max(self.square, 0) + 2 * self.noise


class Truth:
    """Independent ensembles, kept on disk, since they take minutes."""

    def __init__(self, path, runs, diffusion=1):
        file = OUTPUT / f"guided-truth-{path.stem}-D{diffusion}-{runs}.npz"
        if not file.exists():
            model = rdsbr.load(path).with_parameters({"D": diffusion})
            results = [rdsbr.simulate(model, method="guided", runs=runs // GROUPS, seed=seed) for seed in range(GROUPS)]
            means = [folded(result.mean_count) for result in results]
            np.savez(file, means=means, variance=np.mean([folded(result.variance) for result in results]))
        saved = np.load(file)
        self.means, self.variance = saved["means"], float(saved["variance"])

    def accuracy(self, result):
        """Products of the differences from two separate ensembles have no bias from noise. A jackknife gives theirs."""
        gaps = (folded(result.mean_count) - self.means).reshape(GROUPS, -1)
        products = gaps @ gaps.T / gaps.shape[1]
        np.fill_diagonal(products, 0)
        without = (products.sum() - 2 * products.sum(axis=1)) / ((GROUPS - 1) * (GROUPS - 2))
        return Accuracy(products.sum() / (GROUPS * (GROUPS - 1)), np.sqrt((GROUPS - 1) * without.var()))

    def total_square(self, result):
        """The mean-square error of the averages over the whole grid."""
        return float(((folded(result.mean_count) - self.means.mean(axis=0)).mean(axis=(2, 3)) ** 2).mean())
