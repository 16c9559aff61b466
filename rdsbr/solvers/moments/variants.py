"""How the closures without memory differ."""

from typing import NamedTuple

from ...kinetics.jacobian import Treatment


class ClosureVariant(NamedTuple):
    """Attributes:
    correlated: C is solved for.
    shifted: EMRE: the mean gets a correction m, with dm/dt = J m + (d(S f)/dc) c.
    euler_product: In the paper's scheme C goes to (1 + dt J) C (1 + dt J)^T + dt G.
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
