import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import stdm
from stdm import InputError


@pytest.fixture(scope="module")
def clean(fields):
    small = fields.isel(time=slice(24), lat=slice(2), lon=slice(5, 8)).round(4).copy(deep=True)
    small.AOD[3, 0, 0] = np.nan
    return small


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "data.csv").write_bytes(text.encode(encoding))
    return stdm.open_fields(tmp_path / "data.csv", **options)


@pytest.mark.full
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", ",,"]),
    dates=st.sampled_from(
        [
            "%Y-%m-%d",
            "%Y-%m",
            "%Y%m",
            "%d.%m.%Y",
            "%m/%d/%Y",
            "%b %Y",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%Y-%m-%dT%H:%M:%SZ",
        ]
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Température, résumé\n\n", "sep=;\n"]),
    missing=st.sampled_from(["", "NA", "#N/A", "NaN"]),
    axes=st.sampled_from([("time", "lat", "lon"), (" Date", "LATITUDE", "Longitude (°E)")]),
    row_names=st.booleans(),
)
def test_every_way_of_saving_reads_the_same(
    clean, tmp_path_factory, encoding, marks, dates, newline, title, missing, axes, row_names
):
    rows = clean.to_dataframe().rename_axis(axes).reset_index().sample(frac=1, random_state=0)
    text = rows.to_csv(
        sep=marks[0],
        decimal=marks[1],
        date_format=dates,
        na_rep=missing,
        index=row_names,
        lineterminator=newline,
    )
    xr.testing.assert_equal(read(tmp_path_factory.mktemp("csv"), title + text, encoding), clean)


def test_year_and_month_columns_with_r_row_names_and_text(clean, tmp_path):
    rows = clean.to_dataframe().reset_index()
    rows = rows.assign(
        year=rows.time.dt.year,
        month=rows.pop("time").dt.strftime("%b"),
        day=0,
        lev=50,
        source="ours",
    )
    xr.testing.assert_equal(read(tmp_path, rows.to_csv(index_label=False)), clean)


def test_units_and_comments_are_skipped(tmp_path):
    text = "lon,lat,date,x\ndegrees_east,degrees_north,UTC,W m-2\n# note\n0,0,1990-01,3\n"
    assert read(tmp_path, text).x.item() == 3


def test_a_column_of_variable_names(clean, tmp_path):
    rows = clean.to_dataframe().melt(ignore_index=False).assign(experiment="1pctCO2", notes="")
    xr.testing.assert_equal(read(tmp_path, rows.to_csv()), clean)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (('"1,234.5"', '"1,200"'), [1234.5, 1200]),
        (("−2.5", " 1e3 "), [-2.5, 1000]),
        (('"1.234,5"', "1.200"), [1234.5, 1200]),
    ],
)
def test_numbers_as_people_write_them(tmp_path, cells, expected):
    text = "lon,lat,date,x\n0,0,1990-01,{}\n0,0,1990-02,{}\n".format(*cells)
    assert read(tmp_path, text).x.values.ravel().tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lon,lat,date,x\n0,0,01/02/1990,1\n0,0,01/03/1990,1", "line 2.*'01/02/1990' is ambiguous"),
        ("lon,lat,date,x\n0,0,Jan-90,1", "four digits"),
        ("lon,lat,date,x\n0,0,32874,1", "'32874' is not a date"),
        ("lon;lat;date;x\n0;0;1990-01;1,234", "'1,234' is ambiguous"),
        (
            "lon,lat,date,x\n0,0,1990-01,1.5\n0,0,1990-02,2.5\n0,0,1990-03,oops",
            "line 4, column 'x': 'oops'",
        ),
        ("lon,lat,date,x\n0,0,1990-01,1.5\n0,0,1990-02,-9999", "code for a missing value"),
        ("lon,lat,date,x\n0,0,1990-01,Inf", "infinite"),
        ("lon,lat,date,x\n0,0,1990-01,1\n0,0,1990-01,2", "line 3.*conflicts"),
        ("lon,lat,date,x\n0,0,1990-01,1\n0,0,1990-0", "line 3, has 3 cells"),
        ("lon,lat,date,x\n0,0,1990-01,1,5\n0,0,1990-02,2,5", "has 5 cells"),
        ("lon,lat,date,x\n0,,1990-01,1", "lat"),
        ("lon,lat,year,month,x\n0,0,1990,13,1", "'13' is not a month"),
        ("lon,lat,date,lev,x\n0,0,1990-01,50,1\n0,0,1990-01,70,2", "levels at 50, 70"),
        ("lon,lat,date,x\n0,0,1990-01,1\n#REF!,0,1990-02,1", "line 3, column 'lon'"),
        ("lon;lat;date;x\n7.5;7.5;1990-01;1,234", "'1,234' is ambiguous"),
        ("lon,lat,x\n0,0,1", "needs a date column"),
        ("a,b\n1,2", "no header row with lon and lat"),
        ("lon,lat,date,x\n", "no rows"),
        ("", "is empty"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
