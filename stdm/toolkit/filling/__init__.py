"""Filling gaps, averaging and exporting the filled fields, and scoring the fills.

fills.py          `stdm.fill`, which uses the next three
bounds.py         limits that a field cannot cross, such as zero rain
other_sites.py    auxiliary fields on other grids or stations (`using=`)
station_maps.py   maps from filled stations (`onto=`)
averages.py       `stdm.area_mean`
export.py         `stdm.by_field`, and tables of stations
gap_scores.py     `stdm.score_gaps` and `stdm.score_fill`
figures.py        `plots.filled_cell` and `plots.filled_mean`
command.py        the command `stdm fill`

The statistics of the default fill are in `climate/filling/`.
"""
