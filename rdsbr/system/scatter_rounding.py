"""This module replaces scattered molecules by independent random rounding in each compartment.

Scattering an exact number of molecules correlates all compartments, and some methods cannot hold those correlations.
Rounding keeps the means, but lets the total vary.
"""

from dataclasses import replace

from .system import System


def with_rounded_start(system: System, subject: str) -> System:
    """Return the system with each compartment's count rounded at random, and with a warning that names `subject`.

    It is returned as it is if nothing is scattered, or if the model does not allow fractional counts.
    """
    initial = system.initial
    if not (initial.scattered and initial.may_round):
        return system
    name = system.model_species[initial.scattered[0].species]
    warning = (
        f"Rounded start: {subject} cannot scatter an exact number of molecules, as of '{name}'. Each compartment's "
        "count is rounded at random by itself, so the total varies. Use --method auto; or start from Poisson "
        "counts, which for SBML is poisson = true under [sbml]."
    )
    return replace(system, initial=initial.rounded(), warnings=(*system.warnings, warning))


def with_rounded_events(system: System, subject: str) -> System:
    """Return the system with events that round each compartment's count, and with a warning that names `subject`."""
    labels = [change.label for change in system.events.changes if change.scatter]
    if not labels:
        return system
    events = system.events
    jumps = [jump._replace(changes=tuple(one._replace(scatter=()) for one in jump.changes)) for jump in events.jumps]
    warning = (
        f"Rounded event: {subject} cannot scatter the molecules of the event '{labels[0]}'. Each compartment's count "
        "is rounded at random by itself, so the total varies. Use --method auto."
    )
    return replace(system, events=replace(events, jumps=tuple(jumps)), warnings=(*system.warnings, warning))
