"""Reading what users have on disk: CF netCDF, MERRA-2 granules, CSV, and the paper's files."""
