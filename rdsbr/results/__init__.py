"""The Dataset, and its files: netCDF, Zarr, CSV and VTK."""
