"""This module defines arrays whose entries are labelled by site, so that the order of a table's rows is free."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, suggestion


class SiteColumn(np.ndarray[Any, np.dtype[Any]]):
    """A site column is an array from the table `file`, whose entries belong to the compartments named in `sites`.

    Arithmetic aligns columns by their sites and keeps them, as copies do. Indexing may reorder the values, so it
    drops them.
    """

    sites: tuple[str, ...] = ()
    file = ""

    @classmethod
    def of(cls, values: Array, sites: Sequence[str], file: str) -> "SiteColumn":
        """Return a view of `values` as a column with these sites."""
        column = np.asarray(values).view(cls)
        column.sites, column.file = tuple(sites), file
        return column

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        columns = [one for one in inputs if isinstance(one, SiteColumn) and one.sites and method == "__call__"]
        sites = columns[0].sites if columns else ()
        if sites:
            inputs = tuple(in_site_order(one, sites) for one in inputs)
        given = keywords.get("out")
        if given:
            keywords["out"] = tuple(map(_unlabelled, given))
        result = getattr(ufunc, method)(*map(_unlabelled, inputs), **keywords)
        if given and len(given) == 1:
            return given[0]
        labelled = sites and isinstance(result, np.ndarray) and result.shape == (len(sites),)
        return SiteColumn.of(result, sites, columns[0].file) if labelled else result

    def __reduce__(self) -> tuple[Any, ...]:
        return SiteColumn.of, (np.asarray(self), self.sites, self.file)

    def __deepcopy__(self, memo: Any) -> "SiteColumn":
        return self.copy()

    def copy(self, *arguments: Any, **keywords: Any) -> "SiteColumn":
        return SiteColumn.of(np.asarray(self).copy(*arguments, **keywords), self.sites, self.file)

    def astype(self, *arguments: Any, **keywords: Any) -> "SiteColumn":
        return SiteColumn.of(np.asarray(self).astype(*arguments, **keywords), self.sites, self.file)


def _unlabelled(value: Any) -> Any:
    """Return a site column as a plain array, and any other value as it is."""
    return np.asarray(value) if isinstance(value, SiteColumn) else value


def in_site_order(values: Any, sites: Sequence[str]) -> Any:
    """Return a site column as a plain array in the order of `sites`, and any other value as it is.

    Where compartments have no names, `sites` is empty. Numbered rows are then sorted, and others stay in their order.
    """
    if not (isinstance(values, SiteColumn) and values.sites):
        return values
    plain = np.asarray(values)
    if not sites:
        numbered = all(site.isdecimal() for site in values.sites)
        return plain[np.argsort([int(site) for site in values.sites], kind="stable")] if numbered else plain
    rows = {site: row for row, site in enumerate(values.sites)}
    known = set(sites)
    for site in rows:
        if site not in known:
            raise InputError(f"{values.file}: unknown site '{site}'. {suggestion(site, sites)}")
    for site in sites:
        if site not in rows:
            raise InputError(f"{values.file}: the site '{site}' has no row. Add one.")
    return plain[[rows[site] for site in sites]]
