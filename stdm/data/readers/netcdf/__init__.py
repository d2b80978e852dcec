"""Reading netCDF files and xarray Datasets by the Climate and Forecast (CF) conventions.

Read the files in this order.

    axes.py        finds time, latitude and longitude, for grids and zonal means
    stations.py    finds time and the stations, for station data
    levels.py      selects one pressure level and one ensemble member
    variables.py   tells fields from other variables, and valid values from invalid ones
"""
