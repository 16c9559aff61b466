"""This module encodes a result as the dense arrays and attributes that netCDF and Zarr can hold, and decodes it.

Neither format can hold a sparse array. So `NAME` is stored in coordinate (COO) form, as `NAME_values` and
`NAME_index`, with its dimensions in the attribute `sparse_dims`.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import InputError
from .contents import FORMAT_VERSION, Contents, ResultVariable

if TYPE_CHECKING:
    import xarray


def encode(contents: Contents) -> tuple[dict[str, ResultVariable], dict[str, Any]]:
    """Return the dense arrays and the attributes to store.

    By xarray's convention, the attribute `coordinates` lists the coordinates that are not themselves a dimension.
    """
    arrays = dict(contents.coordinates)
    for name, (dims, values, attrs) in contents.variables.items():
        if hasattr(values, "todense"):
            entries = values.asformat("coo")
            arrays[f"{name}_values"] = ((f"{name}_entry",), entries.data, attrs | {"sparse_dims": " ".join(dims)})
            arrays[f"{name}_index"] = ((f"{name}_axis", f"{name}_entry"), entries.coords.astype(np.int32), {})
        else:
            arrays[name] = (dims, values, attrs)
    others = " ".join(name for name, (dims, _, _) in contents.coordinates.items() if dims != (name,))
    return arrays, contents.attributes | ({"coordinates": others} if others else {})


def require_format(attributes: Mapping[Any, Any]) -> None:
    """Raise an InputError unless these are the attributes of a result in the format that this release reads."""
    version = attributes.get("format_version")
    if version is None:
        raise InputError("this is not an rdsbr result. Give a file that 'rdsbr run' wrote.")
    if version != FORMAT_VERSION:
        raise InputError(f"it has format version {version}, and this release reads {FORMAT_VERSION}. Upgrade rdsbr.")


def decode(dataset: "xarray.Dataset") -> "xarray.Dataset":
    """Rebuild the sparse arrays of a stored result, and turn its text coordinates back into Python strings."""
    for stored in [str(name) for name, variable in dataset.items() if "sparse_dims" in variable.attrs]:
        from sparse import COO

        name, attrs = stored.removesuffix("_values"), dict(dataset[stored].attrs)
        dims = attrs.pop("sparse_dims").split()
        shape = tuple(dataset.sizes[dim] for dim in dims)
        array = COO(dataset[f"{name}_index"].values.astype(np.intp), dataset[stored].values, shape)
        dataset = dataset.drop_vars([stored, f"{name}_index"]).assign({name: (dims, array, attrs)})
    texts = {
        name: (c.dims, np.array(c.values.tolist(), object), c.attrs)
        for name, c in dataset.coords.items()
        if c.dtype.kind in "UT"
    }
    return dataset.assign_coords(texts)
