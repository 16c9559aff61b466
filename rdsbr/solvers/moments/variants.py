"""The table of the closures without memory, which says how each differs from the others."""

from typing import NamedTuple

from ...kinetics.jacobian import Treatment


class ClosureVariant(NamedTuple):
    """The terms that one closure includes.

    Attributes:
        treatment: Where the local correlations c enter the reactions.
        correlated: Whether C is solved for.
        shifted: Whether the mean gets EMRE's correction m, with dm/dt = J m + (d(S f)/dc) c.
        euler_product: Whether an Euler step takes C to (1 + dt J) C (1 + dt J)^T + dt G, as in the paper on SBR.
    """

    treatment: Treatment = Treatment()
    correlated: bool = True
    shifted: bool = False
    euler_product: bool = False


_LINEAR = Treatment(c_in_mean=False, c_in_source=False)
VARIANTS = {
    "kirkwood": ClosureVariant(Treatment(renormalised=True)),
    "pair": ClosureVariant(euler_product=True),
    "normal": ClosureVariant(),
    "br": ClosureVariant(Treatment(bare=True), euler_product=True),
    "one-loop": ClosureVariant(Treatment(c_in_source=False, bare=True), euler_product=True),
    "lna": ClosureVariant(_LINEAR),
    "emre": ClosureVariant(_LINEAR, shifted=True),
    "mak": ClosureVariant(_LINEAR._replace(bare=True), correlated=False),
}
