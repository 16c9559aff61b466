"""This module defines the table of the closures without memory, which says how each differs from the others."""

from typing import NamedTuple

from ...kinetics.jacobian import ClosureTerms


class ClosureVariant(NamedTuple):
    """A variant lists the terms that one closure includes.

    Attributes:
        treatment: Where the local correlations c enter the reactions.
        correlated: Whether C is solved for.
        shifted: Whether the mean gets EMRE's correction m, with dm/dt = J m + (d(S f)/dc) c.
        euler_product: Whether an Euler step takes C to (1 + dt J) C (1 + dt J)^T + dt G, as in the paper on SBR.
    """

    treatment: ClosureTerms = ClosureTerms()
    correlated: bool = True
    shifted: bool = False
    euler_product: bool = False


_LINEAR = ClosureTerms(c_in_mean=False, c_in_source=False)
VARIANTS = {
    "kirkwood": ClosureVariant(ClosureTerms(renormalised=True)),
    "pair": ClosureVariant(euler_product=True),
    "normal": ClosureVariant(),
    "br": ClosureVariant(ClosureTerms(bare_jacobian=True), euler_product=True),
    "one-loop": ClosureVariant(ClosureTerms(c_in_source=False, bare_jacobian=True), euler_product=True),
    "lna": ClosureVariant(_LINEAR),
    "emre": ClosureVariant(_LINEAR, shifted=True),
    "mak": ClosureVariant(_LINEAR._replace(bare_jacobian=True), correlated=False),
}
