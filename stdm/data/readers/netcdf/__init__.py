"""Reading netCDF files and xarray Datasets by the CF conventions."""
