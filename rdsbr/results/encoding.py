"""This module encodes a result as the dense arrays and attributes that netCDF and Zarr can hold, and decodes it.

Neither format can hold a sparse array. So `NAME` is stored in coordinate (COO) form, as `NAME_values` and
`NAME_index`, with its dimensions in the attribute `sparse_dims`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.errors import InputError
from .contents import FORMAT_VERSION, Dataset, ResultArrays, ResultVariable, Variables


def is_text(values: Any) -> bool:
    """Tell whether an array holds strings, in any of numpy's three types for them."""
    return values.dtype.kind in "OUT"


def encode(contents: ResultArrays) -> tuple[Variables, dict[str, Any]]:
    """Return the dense arrays and the attributes to store.

    By xarray's convention, the attribute `coordinates` lists the coordinates that are not themselves a dimension.
    """
    arrays = dict(contents.coordinates)
    for name, (dims, values, attrs) in contents.variables.items():
        if hasattr(values, "todense"):
            coo, entry = values.asformat("coo"), f"{name}_entry"
            arrays[f"{name}_values"] = ResultVariable((entry,), coo.data, attrs | {"sparse_dims": " ".join(dims)})
            arrays[f"{name}_index"] = ResultVariable((f"{name}_axis", entry), coo.coords.astype(np.int32))
        else:
            arrays[name] = contents.variables[name]
    auxiliary = " ".join(name for name, coordinate in contents.coordinates.items() if coordinate.dims != (name,))
    return arrays, contents.attributes | ({"coordinates": auxiliary} if auxiliary else {})


def require_format(attributes: Mapping[Any, Any]) -> None:
    """Raise an InputError unless these are the attributes of a result in the format that this release reads."""
    version = attributes.get("format_version")
    if version is None:
        raise InputError("this is not an rdsbr result. Give a file that 'rdsbr run' wrote.")
    if version != FORMAT_VERSION:
        raise InputError(f"it has format version {version}, and this release reads {FORMAT_VERSION}. Upgrade rdsbr.")


def decode(dataset: Dataset) -> Dataset:
    """Rebuild the sparse arrays of a stored result, and turn its text coordinates back into Python strings."""
    for stored in [str(name) for name, variable in dataset.items() if "sparse_dims" in variable.attrs]:
        from sparse import COO

        name = stored.removesuffix("_values")
        attrs = dict(dataset[stored].attrs)
        dims = attrs.pop("sparse_dims").split()
        shape = tuple(dataset.sizes[dim] for dim in dims)
        array = COO(dataset[f"{name}_index"].values.astype(np.intp), dataset[stored].values, shape)
        dataset = dataset.drop_vars([stored, f"{name}_index"]).assign({name: (dims, array, attrs)})
    texts = {name: coordinate for name, coordinate in dataset.coords.items() if coordinate.dtype.kind in "UT"}
    as_objects = {name: (text.dims, np.array(text.values.tolist(), object), text.attrs) for name, text in texts.items()}
    return dataset.assign_coords(as_objects)
