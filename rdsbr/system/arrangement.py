"""The layout that a model's surface reactions and totals call for."""

from collections.abc import Mapping, Sequence

from ..base.errors import place
from .drafts import Draft, Sides
from .geometry import Geometry
from .layout import Layout
from .zones import union


def sides_of(draft: Draft, sides: Sides) -> dict[str, str | None]:
    """Return the side of its surface that each term of a reaction is on. A reaction in the volume has none."""
    with place(f"reaction '{draft.reaction.name}'"):
        return {term: sides.of(draft, term) for term in draft.terms} if draft.surface else {}


def choose_layout(
    geometry: Geometry, sides: Sides, drafts: Sequence[Draft], terms: Sequence[Mapping[str, str | None]]
) -> Layout:
    """Return the layout for these reactions. `terms` holds the result of `sides_of` for each draft."""
    model = geometry.model
    used: dict[str, set[str | None]] = {name: set() for name in model.surfaces}
    for draft, sides_by_term in zip(drafts, terms, strict=True):
        used.get(draft.surface, set()).update(sides_by_term.values())
    summed = []
    if used:
        for name, table in model.totals.items():
            with place(f"total '{name}'"):
                zone = table.get("zone") if isinstance(table, Mapping) else None
                summed.append(union(geometry.zones, zone, geometry.mesh.size))
    return Layout(geometry, {name: sides.reach(name, own) for name, own in used.items()}, summed)
