"""This package turns a solver's samples into an xarray Dataset, and writes it as netCDF, Zarr, CSV or VTK."""
