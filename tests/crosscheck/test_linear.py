"""Every method gives the exact moments of a linear network, as far as the manual promises them."""

from collections import Counter

import numpy as np
from crosscheck.comparing import assert_within_sampling_error, assert_within_tolerance
from crosscheck.compartments import Compartments
from crosscheck.description import Box, Description, Reaction, Species, Term, Value
from crosscheck.generator import descriptions, spellings
from crosscheck.reference import exact_result
from crosscheck.running import METHODS, TOLERANCE, is_sampler, run, where_defined
from scipy.sparse.csgraph import connected_components

RUNS = 4000
MEANS = ("mean_count", "total_mean")
VARIANCES = ("variance", "total_variance")
TWO_TIME = ("response", "two_time_covariance")
# --tol bounds an estimate of the error of the means. The manual states no bound for variances, and measures several
# times as much.
ALLOWED = {name: (2 if name in MEANS else 10) * TOLERANCE for name in (*MEANS, *VARIANCES, *TWO_TIME)}


def only_converts(description):
    """Return whether each reaction is a source, a decay or a conversion, so that the bare response is exact."""
    return not any(
        reaction.law
        or reaction.as_flux
        or (len(description.varying(reaction.reactants)), len(reaction.products)) == (1, 2)
        for reaction in description.reactions
    )


def is_uncoupled(description):
    """Return whether each species responds to itself alone."""
    return only_converts(description) and all(
        len({term.species for term in description.varying([*reaction.reactants, *reaction.products])}) <= 1
        for reaction in description.reactions
    )


def is_scattered_over_pieces(description):
    """Return whether molecules are scattered over a space in several pieces, which no window can join."""
    if not any(one.scatter for one in (*description.species, *description.events)):
        return False
    compartments = Compartments(description.space)
    joined = np.zeros((compartments.size, compartments.size))
    for link in compartments.links:
        joined[link.first, link.second] = 1
    return connected_components(joined)[0] > 1


def promised(method, description, exact):
    """Return the variables that a method must get right, by docs/methods.md. A method not named here owes them all."""
    if method == "mak":
        values = {name: exact[name] for name in MEANS} | {name: exact[f"poisson_{name}"] for name in VARIANCES}
        if "response" in exact and only_converts(description):
            values["response"] = exact["response"]
        return values
    if method in ("br", "one-loop") and not only_converts(description):
        return {name: exact[name] for name in MEANS}
    if method == "sbr-s" and not is_uncoupled(description):
        return {name: exact[name] for name in MEANS}
    is_rounded = any(species.scatter and species.fractional for species in description.species)
    if method == "sbr-m" and (is_rounded or any(event.scatter for event in description.events)):
        return {name: exact[name] for name in MEANS}  # it rounds each compartment's count by itself, and warns
    values = {name: exact[name] for name in ALLOWED if name in exact}
    if method != "cme" and is_scattered_over_pieces(description):
        values.pop("two_time_covariance", None)
    return values


def assert_is_exact(description, spelling, method, exact):
    """Return whether the method took the model."""
    outcome = run(description, method, spelling, RUNS)
    if outcome is None:
        return False
    used = outcome.attributes["method"]
    if not is_sampler(used):
        for name, truth in promised(used, description, exact).items():
            truth = where_defined(truth, description) if name in TWO_TIME else truth
            assert_within_tolerance(outcome.arrays, exact | {name: truth}, [name], ALLOWED[name], description, method)
    elif method != "auto":
        assert_within_sampling_error(outcome.arrays, exact, description, method)
    return True


def test_a_linear_network_gives_the_matrix_exponential(explore):
    compared = Counter()

    def holds(description, spelling):
        exact = exact_result(description)
        compared.update(
            method for method in ["auto", *METHODS] if assert_is_exact(description, spelling, method, exact)
        )

    explore(holds, 6, description=descriptions(linear=True), spelling=spellings())
    assert compared.keys() >= set(METHODS)


def test_the_reference_gives_the_closed_form_for_decay_between_absorbing_walls():
    """Each of five molecules survives with the probability p, and a source adds a Poisson count."""
    description = Description(
        species=(Species(count=Value(5), diffusion=(Value(0.2),)),),
        space=Box((1,), (0.5,), (("absorbing", "absorbing"),)),
        reactions=(Reaction((Term(0),), (), Value(1.0)), Reaction((), (Term(0),), Value(3.0))),
        response_from=(6,),
    )
    loss = 1 + 2 * (2 * 0.2 / 0.5**2)
    p = np.exp(-loss * np.array([0, 0.6, 1.2]))
    supplied = 3 * 0.5 / loss * (1 - p)
    variance = 5 * p * (1 - p) + supplied
    exact = {name: values.squeeze() for name, values in exact_result(description).items()}
    np.testing.assert_allclose(exact["mean_count"], 5 * p + supplied, rtol=1e-12)
    np.testing.assert_allclose(exact["variance"], variance, rtol=1e-12)
    np.testing.assert_allclose(exact["response"], [0, 1, p[1]], rtol=1e-12)
    np.testing.assert_allclose(exact["two_time_covariance"], [0, variance[1], variance[1] * p[1]], rtol=1e-12)
