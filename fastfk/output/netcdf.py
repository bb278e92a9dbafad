"""NetCDF 4 files, by xarray and h5netcdf."""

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
    variables = {name: part.assign_attrs(u.attrs) for name, part in parts.items()}
    dataset = extras.load("xarray", "xarray").Dataset(variables)
    image = io.BytesIO()  # HDF5 crashes the process if a write of its own fails
    dataset.to_netcdf(image, engine="h5netcdf")
    with replacing(path) as file:
        file.write(image.getbuffer())
