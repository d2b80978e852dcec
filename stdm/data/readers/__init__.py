"""Reading what users have on disk: CF netCDF, MERRA-2 granules, CSV, and the paper's files.

`open_fields` finds the files, notes which months of which variables each holds, and only then reads
the values, one field at a time. `open_indices` reads series that depend on time alone.

Read the files in this order.

    sources.py       `open_fields`: chooses files and variables, and joins the fields in a Dataset
    inputs.py        opens one file or Dataset, and lists its variables, with the help of:
    netcdf/              the axes, levels, stations and attributes of a Dataset
    text/                a CSV file or other text table, turned into a Dataset
    times.py         finds the month of each time step
    assembly.py      reads one field's values, masks the missing ones, and averages to months
    networks.py      lists the stations in a file, and joins files that have different stations
    indices.py       `open_indices`: monthly series, such as ENSO, to use as covariates
    archives.py      unpacks zip and gzip files
    paper_files.py   names and downloads the CSV files of the paper's authors

Throughout, a month is a whole number, 12 * year + month - 1. A "stamp" is the date that a file
gives to a time step, and a "code" is a number, such as -999, that stands for a missing value.
"""
