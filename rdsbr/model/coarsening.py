"""This module coarsens images, and formulas that use them, onto a grid with fewer compartments than they have pixels.

Such an image stays in its formula as an "image" leaf until the formula's use is known. The formula is then
evaluated on the pixels and reduced by the rule for that use, so nothing is guessed from the values themselves.
Counts and densities are remapped conservatively: molecules that fall where their species may not be go to the
nearest compartment where it may.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from .image_sizes import ImageSizeChecker
from .operations import apply, fold_constants, leaf_values, mentions, walk
from .raster import Raster
from .resampling import Subdivision, Tiling, medians
from .species import Species
from .syntax import COMPARISONS, KEYWORDS, Node, normalise, number
from .units import DENSITY, NUMBER, SURFACE_DENSITY, Dimension, rate_dimension

_SOURCE_DIMENSION = rate_dimension(3, 0)
_TOTAL_TOLERANCE = 0.05  # the share of a total that a coarsened zone may lose or gain without a warning
_SPECIES_LEAVES = ("density", "count", "bracket")
_CHANGING_LEAVES = ("t", "switch", *_SPECIES_LEAVES)
_UNIT_PRESERVING = ("+", "-", "neg", "min", "max", "abs", "floor", "ceil", "where")
# These operations only test so many of their first arguments.
_N_TESTED = dict.fromkeys((*COMPARISONS, *KEYWORDS), 2) | {"where": 1}


class CoarseningRule(Enum):
    """A coarsening rule says how a compartment's value follows from the values of its pixels."""

    MEDIAN = auto()  # for masks and zones
    MEAN = auto()  # for rate constants and diffusion
    DENSITY = auto()  # the integral is conserved
    COUNT = auto()  # the sum is conserved, and each pixel stays whole


class SpeciesSupport(NamedTuple):
    """The support of a species is the set of compartments in which its molecules may be.

    Attributes:
        species: The species whose count or density a value gives.
        allowed: Whether each compartment is open to the species. If it is None, the species' zones decide that.
    """

    species: Species
    allowed: Array | None = None


class Coarsening:
    """A coarsening brings the images of one model onto its grid. Without a grid, it leaves every value as it is.

    Attributes:
        kept: The flat indices of the compartments that the mask keeps.
        mask: Whether each pixel is inside the mask, if that is made from images finer than the grid.
        warnings: The warnings about how an image was read. They are the keys of a dict, which keeps their order.
    """

    def __init__(
        self, sizes: ImageSizeChecker | None = None, kept: Array | None = None, mask: Tiling | None = None
    ) -> None:
        self.sizes, self.mask = sizes, mask
        self.shape = sizes.shape if sizes else ()
        self.kept = np.arange(math.prod(self.shape)) if kept is None else kept
        self.warnings: dict[str, None] = {}
        self._zones: dict[str, Node] = {}
        self._zone_formulas: dict[Node, Node] = {}

    def image_leaf(self, value: Any) -> Node | None:
        """Check the size of an image, and return its leaf if it is finer than the grid."""
        if self.sizes is None or not isinstance(value, Raster) or value.ndim != len(self.shape):
            return None
        if warning := self.sizes.check(value):
            self.warnings[warning] = None
        is_finer = value.shape != self.shape and all(np.greater_equal(value.shape, self.shape))
        return Node("image", value=value) if is_finer else None

    def zone_leaf(self, name: str, inside: Array, formula: Node) -> Node:
        """Return the leaf of a zone, whose value is `inside`. A "zone" leaf can also be evaluated on the pixels."""
        leaf = number(inside)
        if mentions(formula, "image", "zone"):
            leaf = Node("zone", value=inside)
            self._zone_formulas[leaf] = formula
        self._zones[name] = leaf
        return leaf

    def pixel_mask(self, formula: Node) -> Tiling | None:
        """Return where the formula of a mask is true on the pixels, or None if it uses no finer image."""
        if formula.op == "image" and formula.value.dtype == bool:
            return Tiling.uniform(formula.value)
        images = self._images(formula)
        if not images:
            return None
        pieces = Subdivision.common_refinement(self.shape, images)
        return Tiling(self._on_pieces(formula, pieces) != 0, pieces.edges)

    def coarsen_region(self, tree: Node) -> Node:
        """Return the formula of a mask or a zone with its images and zones replaced by values on the compartments."""
        return self._coarsen(tree, CoarseningRule.MEDIAN, None)

    def coarsen(self, tree: Node, dimension: Dimension, support: SpeciesSupport | None = None) -> Node:
        """Return the tree with its images and zones replaced by values on the compartments.

        The coarsening rule follows from the value's dimension, and from whether it gives the molecules of a species
        (`support`).
        """
        if self.sizes is None or not mentions(tree, "image", "zone"):
            return tree
        rule = CoarseningRule.MEAN
        if support and dimension == NUMBER:
            rule = CoarseningRule.COUNT
        elif (support and dimension == DENSITY) or dimension == _SOURCE_DIMENSION:
            rule = CoarseningRule.DENSITY
        if dimension == SURFACE_DENSITY or (support and support.species.on):
            self._warn_on_surface(tree, rule)
        return self._coarsen(tree, rule, support)

    def _warn_on_surface(self, tree: Node, rule: CoarseningRule) -> None:
        """Warn about each image that is coarsened for a quantity on a surface, whose total may not be conserved."""
        how = "its mean over each compartment's pixels is taken for the density, so an outline alone is diluted"
        if rule is CoarseningRule.COUNT:
            how = "its counts are summed in each compartment, whether or not their pixels lie on the surface"
        for image in leaf_values(tree, "image"):
            self.warnings[f"Image on a surface: '{image.file}' is coarsened, and {how}. Check the total."] = None

    def _coarsen(self, tree: Node, rule: CoarseningRule, support: SpeciesSupport | None) -> Node:
        """Return the tree with each constant part that uses an image or a zone reduced to the compartments."""
        if not mentions(tree, "image", "zone"):
            return tree
        if not mentions(tree, *_CHANGING_LEAVES):
            return number(self._reduce_constant(tree, rule, support))
        arguments = zip(tree.args, self._rules_of_arguments(tree, rule), strict=True)
        return fold_constants(tree.op, *(self._coarsen(arg, own, support) for arg, own in arguments))

    def _rules_of_arguments(self, tree: Node, rule: CoarseningRule) -> list[CoarseningRule]:
        """Return the rule for each argument of an operation that depends on the time or on species.

        In a product, one factor carries the molecules. So in `A * survival` the image is averaged, and in
        `spots * exp(-t)` it is summed.
        """
        rules = [rule if tree.op in _UNIT_PRESERVING else CoarseningRule.MEAN for _ in tree.args]
        if tree.op in ("*", "/") and not mentions(tree, *_SPECIES_LEAVES):
            conserved = 1 if tree.op == "*" and not mentions(tree.args[0], "image") else 0
            rules[conserved] = rule
        for index in range(min(_N_TESTED.get(tree.op, 0), len(rules))):
            rules[index] = CoarseningRule.MEDIAN
        return rules

    def _reduce_constant(self, tree: Node, rule: CoarseningRule, support: SpeciesSupport | None) -> Array:
        """Return the value of a constant formula on each kept compartment."""
        if rule is not CoarseningRule.MEDIAN and mentions(tree, "image"):
            return self._from_pixels(tree, rule, support)
        values = _evaluate_constant(tree, self._on_compartments)
        if rule is CoarseningRule.DENSITY:
            self._compare_totals(tree, values, support)
        return values

    def _compare_totals(self, tree: Node, values: Array, support: SpeciesSupport | None) -> None:
        """Warn if a density that is written with coarsened zones gives another total than their pixels would."""
        allowed = support.allowed if support and support.allowed is not None else True
        coarse = float(np.sum(values * allowed))
        fine = float(self._from_pixels(tree, CoarseningRule.DENSITY, support).sum())
        if fine > 0 and abs(coarse / fine - 1) > _TOTAL_TOLERANCE:
            zone = next(name for name, leaf in self._zones.items() if leaf in walk(tree) and leaf.op == "zone")
            warning = (
                f"Coarsened zone: a density in '{zone}' gives {coarse / fine:.0%} of the molecules that the zone's "
                "pixels would hold. Use a finer grid, or write the density with the image itself to keep the total."
            )
            self.warnings[warning] = None

    def _from_pixels(self, tree: Node, rule: CoarseningRule, support: SpeciesSupport | None) -> Array:
        """Evaluate a constant formula on the pixels, and reduce it to the kept compartments."""
        zones = self._confining_zones(support) if rule is not CoarseningRule.MEAN else []
        if rule is CoarseningRule.COUNT:
            pieces = Subdivision(self.shape, self._common_tiling(tree).edges)
        else:
            tilings = [image for part in (tree, *zones) for image in self._images(part)]
            pieces = Subdivision.common_refinement(self.shape, [*tilings, self.mask] if self.mask else tilings)
        inside = pieces.sample(self.mask or Tiling.uniform(self._on_full_grid(True)))
        if zones:
            inside = inside & reduce(np.logical_or, [self._on_pieces(zone, pieces) != 0 for zone in zones])
        values = np.where(inside, self._on_pieces(tree, pieces), 0)
        if rule is CoarseningRule.MEAN:
            with np.errstate(invalid="ignore"):
                return (pieces.integrals(values) / pieces.integrals(inside)).ravel()[self.kept]
        amounts = pieces.sums(values) if rule is CoarseningRule.COUNT else pieces.integrals(values)
        allowed = reduce(np.logical_or, [zone.value != 0 for zone in zones]) if zones else True
        if support and support.allowed is not None:
            allowed = support.allowed
        nearest = self._nearest(self._on_full_grid(allowed))
        return np.bincount(nearest.ravel(), amounts.ravel(), amounts.size)[self.kept]

    def _confining_zones(self, support: SpeciesSupport | None) -> list[Node]:
        """Return the leaves of the zones that the species is confined to. The list is empty if it is not confined."""
        names = support.species.confined_to if support else None
        if names is None:
            return []
        listed = [names] if isinstance(names, str) else names
        return [self._zones[normalise(name)] for name in listed]

    def _common_tiling(self, tree: Node) -> Tiling:
        """Return the tiling of the formula's images, which must all have the same number of pixels."""
        images = {image.shape: image for image in leaf_values(tree, "image")}
        first, *others = images.values()
        if others:
            raise InputError(
                f"a count from images is a count for each pixel, but '{first.file}' and '{others[0].file}' have "
                "different numbers of pixels. Save both at one size, or give a density with 'initial'."
            )
        return Tiling.uniform(first)

    def _images(self, tree: Node) -> list[Tiling]:
        """Return the images that a formula uses, by itself or through zones."""
        formulas = (self._zone_formulas[leaf] for leaf in walk(tree) if leaf.op == "zone")
        in_zones = (image for formula in formulas for image in self._images(formula))
        return [*map(Tiling.uniform, leaf_values(tree, "image")), *in_zones]

    def _on_compartments(self, leaf: Node) -> Array:
        """Return a leaf's value on each kept compartment. For an image, that is the median of the pixels."""
        return medians(leaf.value, self.shape).ravel()[self.kept] if leaf.op == "image" else leaf.value

    def _on_pieces(self, tree: Node, pieces: Subdivision) -> Array:
        """Return the value of a constant formula on each piece of a subdivision."""

        def value_of(leaf: Node) -> Array:
            if leaf.op == "image":
                return pieces.sample(Tiling.uniform(leaf.value))
            if leaf.op == "zone":
                return self._on_pieces(self._zone_formulas[leaf], pieces) != 0
            if not np.ndim(leaf.value):
                return leaf.value
            extended = self._on_full_grid(leaf.value).ravel()[self._nearest(self._on_full_grid(True))]
            return pieces.sample(Tiling.uniform(extended))

        return _evaluate_constant(tree, value_of)

    def _on_full_grid(self, values: Any) -> Array:
        """Return values on the kept compartments in the shape of the grid, with 0 on the others."""
        box = np.zeros(self.shape, np.asarray(values).dtype)
        box.flat[self.kept] = values
        return box

    def _nearest(self, targets: Array) -> Array:
        """Return for each compartment of the grid the flat index of the nearest one where `targets` is true."""
        from scipy.ndimage import distance_transform_edt

        spacing = self.sizes.spacing if self.sizes else None
        indices = distance_transform_edt(~targets, spacing, return_distances=False, return_indices=True)
        return np.asarray(np.ravel_multi_index(tuple(indices), self.shape))


def _evaluate_constant(tree: Node, value_of: Callable[[Node], Array]) -> Array:
    """Evaluate a constant formula. A test of NaN gives NaN, which is refused unless it lies outside the mask."""
    if not tree.args:
        return np.asarray(value_of(tree), float)
    values = [_evaluate_constant(arg, value_of) for arg in tree.args]
    result = apply(tree.op, *values)
    for tested in values[: _N_TESTED.get(tree.op, 0)]:
        if np.isnan(tested).any():
            result = np.where(np.isnan(tested), np.nan, result)
    return result
