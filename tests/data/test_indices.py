import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import stdm
from stdm import InputError

TIME = pd.date_range("1990-01", periods=41, freq="MS")
VALUES = (2 * np.sin(np.arange(41) / 3) - 0.3).round(2)
SERIES = pd.Series(VALUES, TIME, name="nino").rename_axis("date")


def read(tmp_path, text, name="nino.csv", encoding="utf-8", **options):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return stdm.open_indices(tmp_path / name, **options)


def assert_right(indices, name="nino"):
    assert np.array_equal(indices[name], VALUES) and np.array_equal(indices.time, TIME)


def year_rows(code="-99.99", cell="{:>7}", between="", values=VALUES):
    cells = [f"{value:.2f}" for value in values] + [code] * 7
    rows = np.reshape([cell.format(own) for own in cells], (4, 12))
    return "".join(between.join([str(1990 + n), *row]) + "\n" for n, row in enumerate(rows))


MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
YEAR_TABLES = {
    "PSL": f" 1990 1993\n{year_rows()}  -99.99\n Nino 3.4, month by month\n 1981-2010 base\n",
    "a declared code that is not nines": f"1990 1993\n{year_rows('-5.00')} -5\n",
    "CPC": f"SOI (STANDARDIZED)\n\nYEAR {MONTHS.replace(',', '  ')}\n"
    + year_rows("-999.9", "{:>6}"),
    "an unfinished year": year_rows(""),
    "tabs": year_rows("NA", "{}", "\t"),
    "a spreadsheet": f"Year,{MONTHS}\n{year_rows('', '{}', ',')}",
    "decimal commas": year_rows("", "{}", ";").replace(".", ","),
    "annual means": f"Year,{MONTHS},J-D\n" + year_rows("***", "{}", ",").replace("\n", ",0.1\n"),
}


@pytest.mark.parametrize("layout", YEAR_TABLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_year_and_twelve_values(tmp_path, layout, encoding):
    text = YEAR_TABLES[layout].replace("\n", "\n" if encoding == "utf-8" else "\r\n")
    assert_right(read(tmp_path, text, "nino.long.data", encoding))


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    marks=st.sampled_from([",.", ";,", "\t.", " ."]),
    dates=st.sampled_from(["%Y-%m-%d", "%Y-%m", "%Y%m", "15.%m.%Y", "%m/%d/%Y", "%b-%Y"]),
    title=st.sampled_from(["", "Niño index over time\n\n"]),
)
def test_every_way_of_saving_a_series(tmp_path_factory, encoding, marks, dates, title):
    text = SERIES[::-1].to_csv(sep=marks[0], decimal=marks[1], date_format=dates)
    assert_right(read(tmp_path_factory.mktemp("csv"), title + text, encoding=encoding))


def test_other_shapes_of_table(tmp_path):
    assert_right(read(tmp_path, SERIES.rename_axis(None).to_csv()))
    assert_right(read(tmp_path, SERIES.rename("Index").to_csv()), "Index")
    wide = pd.DataFrame({"YR": TIME.year, "MON": TIME.month} | {f"i{n}": VALUES for n in range(11)})
    assert_right(read(tmp_path, wide.to_csv(index=False), variables={"nino": "i3"}))
    assert_right(read(tmp_path, wide.to_string(index=False), variables={"nino": "i3"}))
    assert_right(read(tmp_path, wide.iloc[:, :3].to_string(index=False, header=False)))
    twice = wide.iloc[:, :6].set_axis(["YR", "MON", "NINO3", "ANOM", "NINO4", "ANOM"], axis=1)
    assert_right(read(tmp_path, twice.to_string(index=False)), "NINO4 ANOM")
    assert_right(read(tmp_path, SERIES.to_csv() + "1993-06-01,-9999\n1993-07-01,NA\n"))


def test_netcdf_levels_and_several_sources(tmp_path):
    winds = xr.Dataset(
        {"u": (("t", "level"), VALUES[:, None] * [1, 2]), "u_qc": ("t", np.arange(41))},
        {"t": TIME + pd.Timedelta(days=14), "level": ("level", [3000, 5000], {"units": "Pa"})},
    )
    winds.to_netcdf(tmp_path / "winds.nc")
    assert_right(stdm.open_indices(tmp_path / "winds.nc", pressure=30), "u")
    SERIES[12:].to_csv(tmp_path / "nino.csv")
    both = stdm.open_indices([tmp_path / "nino.csv", winds], pressure=(30, 50))
    assert list(both) == ["nino", "u30", "u50"] and np.array_equal(both.u50, 2 * VALUES)
    assert both.nino[:12].isnull().all() and np.array_equal(both.nino[12:], VALUES[12:])
    with pytest.raises(InputError, match="levels at 30, 50 hPa"):
        stdm.open_indices(winds)
    with pytest.raises(InputError, match="Two sources hold 'nino'"):
        stdm.open_indices([tmp_path / "nino.csv"] * 2)


def spoilt(value):
    return SERIES.where(TIME != "1990-05-01", value)


BAD = {
    "missing 1 of the months 1990-01 to 1993-05, the first being 1990-05": [
        SERIES.drop(TIME[4]).to_csv(),
        spoilt(np.nan).to_csv(),
        year_rows("-5.00", values=spoilt(-5)) + "-5.0\n",
    ],
    "in 1990-05, which looks like a code": [
        *(spoilt(code).to_csv() for code in (-99.9, -9.99, 999, -32768, 1e20, -888)),
        year_rows(values=spoilt(-99.99)),
        year_rows("-999.00", "{:>8}", values=spoilt(-99.9)),
    ],
    "is constant": [(0 * SERIES + 1).to_csv()],
    "several values for 1990-01": [
        SERIES.resample("D").ffill().to_csv(),
    ],
    "conflicts with an earlier duplicate": [SERIES.to_csv() + "1990-01-01,0.5\n"],
    "'1990' repeats the year": [year_rows() + "\nSTANDARDIZED\n" + year_rows()],
    "the first being 1990-12": [year_rows().replace("  -0.30", "", 1)],
    "is not a number": [year_rows().replace("-0.30", "-O.30", 1), spoilt("0.3.").to_csv()],
    "Write NA in any blanks": [
        f"YEAR {MONTHS.replace(',', ' ')} ANN\n" + year_rows("", "{}", " ").replace("\n", " 0.1\n")
    ],
    "January to December": [
        "Year 10 11 12 1 2 3 4 5 6 7 8 9\n" + year_rows(),
        f"Year,{MONTHS[24:]},{MONTHS[:23]}\n{year_rows('', '{}', ',')}",
    ],
}


@pytest.mark.parametrize(
    ("message", "text"), [(m, text) for m in BAD for text in BAD[m]], ids=lambda own: own[:20]
)
def test_what_would_be_a_guess_is_refused(tmp_path, message, text):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_a_period_avoids_a_missing_month(tmp_path):
    found = read(tmp_path, spoilt(-99.9).to_csv(), period=("1991", "1992"))
    assert np.array_equal(found.nino, VALUES[12:36])


def test_spikes_and_steps_are_not_codes(tmp_path):
    for values in (
        np.eye(41)[20],
        0.01 * VALUES + np.eye(41)[20],
        1e6 + VALUES,
        4.3 * VALUES - 0.01,
    ):
        assert np.allclose(read(tmp_path, pd.Series(values, TIME, name="x").to_csv()).x, values)


def test_a_field_is_not_an_index(fields):
    with pytest.raises(InputError, match="is a field, not an index"):
        stdm.open_indices(fields)
    assert list(stdm.open_indices(fields.mean(["lat", "lon"]))) == ["AOD", "T50"]


def test_the_real_indices(real_data):
    files = [real_data / "indices" / name for name in ("nino.csv", "qbo_winds.nc")]
    found = stdm.open_indices(files, ["Nino34anom", "u"], (30, 50))
    assert found.Nino34anom.sel(time="1982-01") == 0.15 and found.u30[0] == 22
    assert "qboA" in stdm.open_indices(real_data / "indices/lotus_predictors.csv")
