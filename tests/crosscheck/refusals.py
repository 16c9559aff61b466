"""The reasons for which the manual lets a valid model be refused. Any other refusal is a fault."""

from collections.abc import Callable
from typing import NamedTuple

from crosscheck.compartments import Layout
from crosscheck.description import Description, terms_of

SAMPLERS = {"ssa", "guided"}
MASS_ACTION_ONLY = {"emre", "br", "one-loop", "sbr-s", "normal"}


class Case(NamedTuple):
    description: Description
    options: dict

    @property
    def method(self):
        return self.options["method"]

    @property
    def has_compartments(self):
        return Layout(self.description).size > 1 and not self.options.get("well_mixed")

    @property
    def asks_for_responses(self):
        return bool(self.options.get("response_from"))

    @property
    def has_trigger(self):
        return any(event.threshold for event in self.description.events)

    @property
    def has_events_that_read_counts(self):
        return self.has_trigger or any(change.times_count_of is not None for change in self.description.changes)

    @property
    def has_laws(self):
        """A parameter that the counts decide makes a law of a rate that uses it."""
        description = self.description
        for reaction in description.reactions:
            if reaction.law or reaction.as_flux or len(description.varying(reaction.reactants)) > 3:
                return True
        return self.has_counted_parameter

    @property
    def has_counted_parameter(self):
        changes = self.description.changes
        return self.has_events_that_read_counts and any(change.parameter is not None for change in changes)

    @property
    def has_scatter(self):
        return any(species.scatter for species in self.description.species)

    @property
    def has_crossed_surface(self):
        layout = Layout(self.description)
        return any("out" in layout.sides_used(surface) for surface in range(len(self.description.surfaces)))

    @property
    def has_species_apart(self):
        """Some reaction names species that are confined."""
        description = self.description
        terms = (term for reaction in description.reactions for term in terms_of(reaction))
        return any(description.species[term.species].confined_to for term in terms)


class Refusal(NamedTuple):
    """A part of the message, the page of the manual that gives the reason, and the cases that it covers."""

    message: str
    page: str
    covers: Callable[[Case], bool]


REFUSALS = [
    Refusal(
        "is for one compartment",
        "methods.md",
        lambda case: case.method in ("sbr-s", "normal") and case.has_compartments,
    ),
    Refusal(
        "is for mass action up to third order",
        "methods.md",
        lambda case: case.method in MASS_ACTION_ONLY and case.has_laws,
    ),
    Refusal(
        "cannot start from the scattered molecules",
        "methods.md",
        lambda case: case.method == "sbr-m" and case.has_scatter and case.has_compartments,
    ),
    Refusal(
        "which the counts set off",
        "model-file.md",
        lambda case: case.method not in ("auto", "mak", "cme", "ssa") and case.has_trigger,
    ),
    Refusal(
        "whose values depend on the counts",
        "model-file.md",
        lambda case: case.method not in ("auto", "mak", "cme", *SAMPLERS) and case.has_events_that_read_counts,
    ),
    Refusal(
        "gives no responses",
        "model-file.md",
        lambda case: case.method in ("auto", "mak") and case.has_events_that_read_counts and case.asks_for_responses,
    ),
    Refusal("needs whole", "model-file.md", lambda case: case.method == "cme" and case.has_counted_parameter),
    Refusal("its species are never in one place", "geometry.md", lambda case: case.has_species_apart),
    Refusal("compartments of its own on both sides", "geometry.md", lambda case: case.has_crossed_surface),
    Refusal("at places where it cannot be followed", "geometry.md", lambda case: case.has_crossed_surface),
]


def is_documented(error, description, options):
    case = Case(description, options)
    return any(refusal.message in str(error) and refusal.covers(case) for refusal in REFUSALS)
