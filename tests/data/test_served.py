"""Tables of stations as providers serve them. All names and values are invented."""

import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import stdm
from stdm import InputError

MONTHS = pd.date_range("1990-01", periods=24, freq="MS")
DAYS = pd.date_range("1990-01-01", "1990-06-30")
SITES = pd.DataFrame(
    {
        "station": ["0410", "0522", "0637", "0748"],
        "name": ["Ash Lane", "Bell Hill", "Cray", "Dun Ford"],
        "lon": [5.13, 6.37, -4.42, 7.91],
        "lat": [51.24, 52.71, 50.45, 53.18],
    }
)
VALUES = ["station", "date", "temp"]


def noise(size, seed=1):
    return np.random.default_rng(seed).normal(size=size)


def rows(dates=MONTHS, sites=SITES):
    table = sites.merge(pd.DataFrame({"date": dates}), how="cross")
    return table.assign(temp=np.round(10 + 3 * noise(len(table), 0), 1))


def saved(folder, table, name="data.csv", above="", **options):
    (folder / name).write_text(above + table.to_csv(index=False, **options), "utf-8")
    return folder / name


def apart(folder, table, by="station", **options):
    """A folder with a file for each station, without the columns that it never fills."""
    for number, (_, own) in enumerate(table.groupby(by)):
        saved(folder, own.dropna(axis=1, how="all"), f"part{number}.csv", **options)
    return folder


def read(source, *arguments, **options):
    """The fields, and the text of all the notes."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        fields = stdm.open_fields(source, *arguments, progress=False, **options)
    return fields, " ".join(str(note.message) for note in notes)


def assert_holds(field, table, column="temp"):
    """The field has the table's monthly means, at the table's places, and nothing else."""
    month = table.date.dt.to_period("M").dt.to_timestamp()
    right = table.groupby([month, "lat"])[column].mean().unstack()
    field = field.sortby("lat")
    assert np.allclose(field.lat, right.columns)
    assert np.allclose(field.lon, table.groupby("lat").lon.first())
    assert np.allclose(field.sel(time=right.index.values), right, equal_nan=True)
    assert field.count() == right.count().sum()


def canada(t):
    return pd.DataFrame(
        {"Longitude (x)": t.lon, "Latitude (y)": t.lat, "Station Name": t.name,
         "Climate ID": t.station, "Date/Time": t.date.dt.strftime("%Y-%m-%d"),
         "Year": t.date.dt.year, "Month": t.date.dt.strftime("%m"), "Day": t.date.dt.day,
         "Data Quality": "", "temp": t.temp, "Mean Temp Flag": ""}
    )  # fmt: skip


def aeronet(t):
    return pd.DataFrame(
        {"AERONET_Site": t.station, "Date_(dd:mm:yyyy)": t.date.dt.strftime("%d:%m:%Y"),
         "Time_(hh:mm:ss)": "12:00:00", "temp": t.temp, "Site_Latitude(Degrees)": t.lat,
         "Site_Longitude(Degrees)": t.lon, "Site_Elevation(m)": 120.0}
    )  # fmt: skip


def france(t):
    served = t.assign(date=t.date.dt.strftime("%Y%m%d"))
    return served.set_axis(["NUM_POSTE", "NOM_USUEL", "LON", "LAT", "AAAAMMJJ", "temp"], axis=1)


def germany(t):
    return pd.DataFrame(
        {"STATIONS_ID": t.station, "geoBreite": t.lat, "geoLaenge": t.lon,
         "MESS_DATUM_BEGINN": t.date.dt.strftime("%Y%m%d"), "temp": t.temp, "eor": "eor"}
    )  # fmt: skip


def bare_id(t):
    return t.rename(columns={"station": "id", "lon": "lon_dd", "lat": "lat_dd"})


@pytest.mark.parametrize("dates", [MONTHS, DAYS], ids=["months", "days"])
@pytest.mark.parametrize("layout", [canada, aeronet, france, germany, bare_id])
def test_a_providers_layout_reads_the_same_from_one_file_or_many(tmp_path, layout, dates):
    table = rows(dates)
    if layout is aeronet and dates is MONTHS:  # a day above 12 settles the order
        table["date"] += pd.Timedelta("14D")
    one = read(saved(tmp_path, layout(table), above="An invented network\n", sep=";"))[0]
    (tmp_path / "data.csv").unlink()
    many = read(apart(tmp_path, layout(table), table.station))[0]
    assert list(one) == ["temp"] and list(one.station) == list(SITES.station)
    assert_holds(one.temp, table)
    xr.testing.assert_equal(one, many)


def by_date(table):
    wide = table.assign(date=table.date.dt.strftime("%Y-%m"))
    return wide.pivot(index=list(SITES), columns="date", values="temp").reset_index()


def by_month(table):
    wide = table.assign(year=table.date.dt.year, month=table.date.dt.month)
    wide = wide.pivot(index=[*SITES, "year"], columns="month", values="temp")
    wide = wide.set_axis(MONTHS[:12].strftime("%b"), axis=1)
    return wide.assign(Annual=wide.mean(axis=1)).reset_index()


def by_station(table):
    return table.pivot(index="date", columns="station", values="temp").reset_index()


@pytest.mark.parametrize("shape", [by_date, by_month, by_station])
def test_wide_tables_become_the_long_one(tmp_path, shape):
    places = {"places": SITES} if shape is by_station else {}
    fields, notes = read(saved(tmp_path, shape(rows()), "temp_1990-1991.csv"), **places)
    assert list(fields) == ["temp"] and ("'Annual'" in notes) == (shape is by_month)
    assert_holds(fields.temp, rows())
    assert_holds(read(shape(rows()), **places)[0].value, rows())


def test_months_across_that_start_in_october_are_refused(tmp_path):
    wide = by_month(rows()).drop(columns="Annual")
    with pytest.raises(InputError, match="do not start in January"):
        read(wide[[*wide.columns[:5], *wide.columns[-3:], *wide.columns[5:-3]]])


def test_an_inventory_is_recognised_or_named_and_gives_the_details(tmp_path):
    inventory = SITES.assign(opened=["1950-01-01", "1961-03-01"] * 2, elevation=[5, 80, 12, 7])
    inventory = inventory.assign(station=inventory.station.astype(int)).iloc[::-1]  # zeros lost
    values, sites = (
        saved(tmp_path, rows()[VALUES]),
        saved(tmp_path, inventory, "sites.csv", sep=";"),
    )
    for fields, notes in (read(tmp_path), read(values, places=sites), read([inventory, values])):
        assert_holds(fields.temp, rows())
        assert not notes and list(fields.station) == list(SITES.station)
        assert list(fields.elevation) == [5, 80, 12, 7] and list(fields["name"]) == list(SITES.name)
    assert "sites.csv lists places, but is not used" in read([rows(), sites])[1]


@pytest.mark.parametrize(
    ("inventory", "message"),
    [
        (SITES[:3], "'0748' is not in The DataFrame"),
        (pd.concat([SITES, SITES[:1].assign(lat=40.0)]), "at another place above"),
        (SITES.assign(station=list("wxyz")), "No labels in data.csv"),
        (SITES.drop(columns="lon"), "needs one lon and one lat"),
    ],
)
def test_an_inventory_that_does_not_fit_is_refused(tmp_path, inventory, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, rows()[VALUES]), places=inventory)


def test_row_numbers_are_not_matched_with_station_numbers(tmp_path):
    sites = SITES.assign(station=["3", "0", "1", "2"])
    sites.to_csv(tmp_path / "sites.csv")
    rows(sites=sites)[VALUES].to_csv(tmp_path / "values.csv")
    assert_holds(read(tmp_path)[0].temp, rows())


def test_files_without_places_are_refused_until_places_names_them(tmp_path):
    for name, own in rows().groupby("name"):
        body = pd.DataFrame({"yyyy": own.date.dt.year, "mm": own.date.dt.month, "temp": own.temp})
        saved(tmp_path, body, f"{name}.csv", above=f"{name}\nLat {own.lat.iloc[0]}, on grass\n")
    with pytest.raises(InputError, match="pass places= a table .* the name of a file"):
        read(tmp_path)
    assert_holds(read(tmp_path, places=SITES)[0].temp, rows())


def test_a_refusal_shows_the_roles_and_the_columns_that_settle_it(tmp_path):
    served = rows().set_axis(["q1", "q2", "q3", "q4", "q5", "temp"], axis=1)
    with pytest.raises(InputError, match=r"'q5': time.*columns=\{'lon': 'HEADING', 'lat'"):
        read(served)
    for source in (served, saved(tmp_path, served, sep=" ")):
        fields = read(source, columns={"lon": "q3", "lat": "q4"})[0]
        assert_holds(fields.temp, rows())
        assert list(fields.station) == list(SITES.station)
    assert "No table has 'WHEN'" in read(rows(), columns={"time": "WHEN"})[1]
    with pytest.raises(InputError, match="A role must be one of 'station'"):
        read(rows(), columns={"where": "lon"})


def test_a_day_under_an_unknown_heading_is_a_conflict_until_it_is_declared():
    table = rows(DAYS)
    parts = {"an": table.date.dt.year, "ms": table.date.dt.month, "jr": table.date.dt.day}
    served = table.drop(columns="date").assign(**parts)
    with pytest.raises(InputError, match="conflicts .*'ms': month.* the same for day"):
        read(served)
    assert_holds(read(served, columns={"day": "jr"})[0].temp, table)


@pytest.mark.parametrize("heading", ["X", "index", "height", "level", "id", "member", "element"])
def test_a_column_that_changes_at_one_place_is_a_field_whatever_it_is_called(heading):
    table = rows().assign(**{heading: np.round(50 + 9 * noise(96), 1)})
    name = "member_value" if heading == "member" else heading
    assert_holds(read(table)[0][name], table, heading)


def test_what_a_station_keeps_is_a_detail_and_nothing_else_vanishes_in_silence():
    table = rows().rename(columns={"station": "station_id", "name": "station"})
    table = table.assign(level=table.lat * 10, remark=["new mast", "", "", ""] * 24)
    fields, notes = read(table)
    assert list(fields) == ["temp"] and "'remark'" in notes
    assert list(fields.station_name) == list(SITES.name)
    assert np.allclose(fields.level, SITES.lat * 10)


def test_labelled_stations_on_whole_degrees_are_no_grid():
    sites = SITES.assign(lon=[5, 6, 5, 6], lat=[50, 50, 51, 51]).drop(columns="station")
    assert list(read(rows(sites=sites))[0].station) == list(SITES.name)


@pytest.mark.parametrize("labels", [["#2 Well", "%a", "!b", "c"], ["#1", "#2", "#3", "#4"]])
def test_labels_that_begin_like_remarks_are_rows(tmp_path, labels):
    table = rows(sites=SITES.assign(station=labels))
    fields = read(saved(tmp_path, table, above="# Made in 1999, 2000\n"))[0]
    assert list(fields.station) == labels
    assert_holds(fields.temp, table)


def test_a_row_that_was_put_out_of_use_stays_a_remark(tmp_path):
    lines = rows().to_csv(index=False).splitlines()
    (tmp_path / "a.csv").write_text("\n".join([*lines[:3], f"#{lines[3]}", *lines[4:]]))
    assert_holds(read(tmp_path)[0].temp, rows().drop(2))


def test_letters_for_missing_and_for_a_trace():
    table = rows().assign(snow=np.round(abs(noise(96)), 1))
    table.loc[table.station > "05", "snow"], table.loc[:5, "snow"] = np.nan, 0
    text = table.snow.astype(object).fillna("M").replace(0, "Trace")
    fields, notes = read(table.assign(snow=text))
    assert_holds(fields.snow, table, "snow")
    assert "'Trace' is a trace, and is read as 0" in notes


@pytest.mark.parametrize("heading", ["datatype", "parameter", "Messgröße"])
def test_a_column_of_quantities_makes_a_field_of_each(heading):
    table = rows().assign(rain=np.round(abs(noise(96)), 1))
    long = table.melt([*SITES, "date"], var_name=heading)
    fields = read(long.assign(unit=long[heading].map({"temp": "degC", "rain": "mm"})))[0]
    assert fields.temp.units == "degC" and fields.rain.units == "mm"
    assert_holds(fields.rain, table, "rain")


def test_mixed_units_or_quantities_never_become_one_field(tmp_path):
    table = rows().assign(unit=np.repeat(["degC", "degF", "degC", "degC"], 24))
    for source in (table, apart(tmp_path, table), [table[:24], table[24:48]]):
        with pytest.raises(InputError, match=r"different units \('degC', 'degF'\)"):
            read(source)
    assert_holds(read(table.assign(unit="degC"))[0].temp, table)
    field = read(rows())[0].temp
    parts = [field[:9].assign_attrs(standard_name="a"), field[9:].assign_attrs(standard_name="b")]
    with pytest.raises(InputError, match="different quantities"):
        read(parts)


@pytest.mark.parametrize("heading", ["wind_direction", "WDIR", "DXY"])
def test_directions_are_not_averaged(heading):
    table = rows(DAYS)
    table[heading] = np.round(20 * noise(len(table))) % 360
    fields, notes = read(table)
    assert list(fields) == ["temp"] and re.search(f"angles.*{heading}", notes)
    with pytest.raises(InputError, match="eastward and northward components"):
        read(table, [heading])
    assert "north" in read(table.assign(north=np.cos(np.radians(table.pop(heading)))))[0]


@pytest.mark.parametrize("variables", [None, ["temp"]])
@pytest.mark.parametrize("flags", [{"temp_ATTRIBUTES": [",,7", ",X,7"]}, {"QTM": [1, 9]}])
def test_a_note_says_that_flags_are_not_applied(flags, variables):
    table = rows().assign(**{name: cells * 48 for name, cells in flags.items()})
    fields, notes = read(table, variables)
    assert list(fields) == ["temp"] and f"not applied ({next(iter(flags))!r})" in notes


def test_a_code_among_real_values_gets_a_note_and_missing_masks_it_in_that_field_alone():
    table = rows(DAYS)
    table["pressure"] = np.round(990 + 9 * noise(len(table)), 1)
    coded = table.assign(pressure=table.pressure.where(table.index % 3 > 0, 999.9))
    coded["tide"] = np.where(table.index == 3, 999.9, table.pressure + 5).round(1)
    assert "pass missing=[999.9]" in read(coded)[1]
    fields = read(coded, missing={"pressure": 999.9})[0]
    assert_holds(fields.pressure, coded[coded.pressure != 999.9], "pressure")
    assert_holds(fields.tide, coded, "tide")
    assert "missing names 'presure'" in read(coded, missing={"presure": 999.9})[1]


@pytest.mark.parametrize(
    "written",
    [
        lambda t: {"date": t.dt.strftime("%Y-%m-%dT%H:%M:%SZ")},
        lambda t: {"date": t.dt.strftime("%m/%d/%Y %I:%M %p")},
        lambda t: {"date": t.dt.strftime("%Y%m%d%H")},
        lambda t: {"date": t.dt.date, "hour": t.dt.hour},
        lambda t: {"date": t.dt.date, "Time (UTC)": t.dt.strftime("%H%M")},
    ],
)
def test_hours_are_averaged(written):
    table = rows(pd.date_range("1990-01-01", "1990-02-28 18:00", freq="6h"))
    assert_holds(read(table.assign(**written(table.date)))[0].temp, table)


def test_min_valid_means_the_same_for_one_file_as_for_many(tmp_path):
    table = rows(DAYS)
    in_june = (table.station == "0522") & (table.date.dt.month == 6)
    sparse = table[~in_june | table.date.dt.day.isin([2, 27])]
    for source in (sparse, apart(tmp_path, sparse), sparse[sparse.station == "0522"]):
        fields, notes = read(source)
        assert fields.temp.isnull().sum() == 1 and "1 monthly means have under 50%" in notes
        assert read(source, min_valid=0)[0].temp.notnull().all()


def test_one_daily_station_or_one_doubled_row_erases_no_monthly_one():
    monthly, daily = rows(MONTHS[:6], SITES[:3]), rows(DAYS, SITES[3:])
    monthly.loc[monthly.station == "0522", "date"] += pd.offsets.MonthEnd(0)
    doubled = monthly[:1].assign(date=pd.Timestamp("1990-01-20"), temp=3.3)
    for table in (pd.concat([monthly, daily]), pd.concat([monthly, doubled])):
        assert_holds(read(table)[0].temp, table)


def test_a_station_that_turns_from_months_to_days_keeps_both():
    table = pd.concat([rows(pd.date_range("1988-01", periods=24, freq="MS")), rows(DAYS)])
    assert_holds(read(table)[0].temp, table)


def test_a_young_stations_extra_column_cuts_no_record(tmp_path):
    table = rows().query("station != '0748' or date >= '1991'")
    table = table.assign(wind=np.where(table.station == "0748", 4 + noise(len(table)), np.nan))
    fields = read(apart(tmp_path, table))[0]
    assert_holds(fields.temp, table)
    assert fields.wind.count() == 12


def test_a_stations_number_is_no_year_in_an_index(tmp_path):
    values = np.round(noise(24), 2)
    served = pd.DataFrame({"STATIONS_ID": 1733, "VON": MONTHS.strftime("%Y%m%d"), "TT": values})
    assert np.allclose(stdm.open_indices(saved(tmp_path, served, sep=";"), ["TT"]).TT, values)


def test_what_is_no_table_is_named_for_what_it_is(tmp_path):
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        archive.writestr("product.txt", rows().to_csv(index=False))
    with pytest.raises(InputError, match="'product.txt'. Unpack it, and name the files"):
        read(tmp_path / "download.zip")
    assert_holds(read(saved(tmp_path, rows(), "product.txt"))[0].temp, rows())
    (tmp_path / "rain.nc").write_text("version https://git-lfs.github.com/spec/v1\nsize 20\n")
    with pytest.raises(InputError, match="Git LFS pointer"):
        read(tmp_path / "rain.nc")
    (tmp_path / "zarr.json").write_text("{}")
    with pytest.raises(InputError, match="Zarr store"):
        read(tmp_path)


@pytest.mark.full
@settings(max_examples=80, derandomize=True, deadline=None, phases=[Phase.generate])
@given(
    labels=st.lists(
        st.from_regex(r"[#%]?[0-9A-Za-z]{1,6}|(19|20)[0-9]{2}(0[1-9])?", fullmatch=True),
        min_size=4,
        max_size=4,
        unique_by=str.lower,
    ),
    heading=st.sampled_from(["station", "id", "NUM_POSTE", "Climate ID", "name", "code"]),
    shape=st.sampled_from(["long", "files", "inventory", "dates", "months", "stations"]),
    dates=st.sampled_from(["%Y-%m-%d", "%Y%m", "%b %Y", "%d.%m.%Y"]),
    marks=st.sampled_from([",.", ";,", "\t.", "|."]),
    seed=st.integers(0, 99),
)
def test_a_table_of_stations_comes_back_equal_or_is_refused(
    tmp_path_factory, labels, heading, shape, dates, marks, seed
):
    folder, sites = tmp_path_factory.mktemp("stations"), SITES.assign(station=labels)
    table = rows(sites=sites).sample(frac=0.9, random_state=seed)
    served = {"dates": by_date, "months": by_month, "stations": by_station}.get(shape, lambda t: t)
    served, sites = (
        part.drop(columns="name", errors="ignore").rename(columns={"station": heading})
        for part in (served(table), sites)
    )
    options = {"sep": marks[0], "decimal": marks[1], "date_format": dates}
    if shape in ("inventory", "stations"):
        saved(folder, sites, "sites.csv", **options)
        served = served.drop(columns=["lon", "lat"], errors="ignore")
    if shape == "files":
        apart(folder, served, heading, **options)
    else:
        saved(folder, served, "temp.csv", **options)
    try:
        fields = read(folder)[0]
    except InputError:
        # Only labels that pass for something else may be refused.
        assert any(re.fullmatch(r"[#%].*|\d{4,}|.|(?i:na|nan|tr|null|none)", s) for s in labels)
    else:
        assert list(fields) == ["temp"]
        assert_holds(fields.temp, table)
