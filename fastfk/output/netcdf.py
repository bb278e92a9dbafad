"""NetCDF 4 files of labelled arrays, by h5netcdf."""

import io
from typing import TYPE_CHECKING

from fastfk.runtime import extras
from fastfk.runtime.files import PathLike, replacing

if TYPE_CHECKING:
    import xarray


def require_libraries() -> None:
    for module in ("xarray", "h5py", "h5netcdf"):
        extras.load(module, "xarray")


def write(path: PathLike, u: "xarray.DataArray") -> None:
    """Save atomically as `u`, or as `u_real` and `u_imag`: few readers know complex numbers."""
    parts = {"u_real": u.real, "u_imag": u.imag} if u.dtype.kind == "c" else {"u": u}
    scattered = " ".join(str(name) for name in u.coords if name not in u.dims)
    # HDF5 crashes the process if a write of its own fails, so it gets memory to write to. That
    # rules out `to_netcdf`, which in older versions of xarray then switches to NetCDF 3.
    image = io.BytesIO()
    with extras.load("h5netcdf", "xarray").File(image, "w") as dataset:
        dataset.dimensions = dict(u.sizes)
        for name, array in (*u.coords.items(), *parts.items()):
            is_mask = array.dtype.kind == "b"
            values = array.values.astype("i1") if is_mask else array.values
            variable = dataset.create_variable(name, array.dims, data=values)
            if is_mask:  # NetCDF has no booleans, and this is how xarray marks them
                variable.attrs["dtype"] = "bool"
            if name in parts:
                variable.attrs.update(u.attrs | ({"coordinates": scattered} if scattered else {}))
    with replacing(path) as file:
        file.write(image.getbuffer())
