"""This module matches the parameter values that a user sets to the global and local parameters of an SBML model."""

from typing import Any

from ...base.errors import InputError, error_context, require_known
from ...model.scope import Scope
from .symbols import local_parameters


def find_overrides(model: Any, in_file: dict[str, Any], given: dict[str, Any], notes: list[str]) -> dict[str, float]:
    """Return the values that replace SBML parameters, with the keys that `SbmlSymbols` expects.

    `in_file` holds the [parameters] of a model file, and `given` the values of --set. A local parameter is named
    `reaction.name` or `reaction_name`. With --set it may also be named `name`, if nothing else has that name.
    """
    owners: dict[str, list[str]] = {}  # the full names of the local parameters that have each identifier
    for reaction in model.getListOfReactions():
        for parameter in local_parameters(reaction):
            owners.setdefault(parameter.getId(), []).append(f"{reaction.getId()}.{parameter.getId()}")
    targets = {alias: name for names in owners.values() for name in names for alias in (name, name.replace(".", "_"))}
    has_rule = {rule.getVariable() for rule in model.getListOfRules()}
    targets |= {one.getId(): one.getId() for one in model.getListOfParameters() if one.getId() not in has_rule}
    for name in given.keys() & owners.keys() - targets.keys() - in_file.keys():
        if len(owners[name]) > 1:
            choices = ", ".join(owners[name][:20])
            raise InputError(f"'{name}' is a local parameter of several reactions. Set one of: {choices}.")
        targets[name] = owners[name][0]
    require_known(given, [*targets, *in_file, *owners], "parameter")
    overrides = {}
    for name, value in {**in_file, **given}.items():
        if name in owners and targets.get(name) not in owners[name]:
            local = owners[name][0]
            alias = local.replace(".", "_")
            notes.append(f"'{name}' does not change the local parameter {local}. For that, set {alias}.")
        if name in targets:
            with error_context(f"the SBML parameter '{name}', a plain number in that file's units"):
                overrides[targets[name]] = Scope({}, set()).number(value, signed=True)
    return overrides
