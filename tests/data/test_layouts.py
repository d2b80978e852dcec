"""Indices as their providers serve them. All values are invented."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stdm
from stdm import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TIME = pd.date_range("1990-01", periods=48, freq="MS")
X = (1.5 * np.sin(np.arange(48) / 4) + np.random.default_rng(1).normal(0, 0.3, 48)).round(2)
YEARS = dict(enumerate(X.reshape(4, 12), 1990))
ENGLISH = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"
MONTHS = {
    "English": ENGLISH,
    "whole names": "January February March April May June July August September October November December",
    "German": "Jän Feb Mrz Apr Mai Jun Jul Aug Sep Okt Nov Dez",
    "French": "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
    "Spanish": "ENE FEB MAR ABR MAY JUN JUL AGO SET OCT NOV DIC",
    "Portuguese": "Jan Fev Mar Abr Mai Jun Jul Ago Set Out Nov Dez",
    "Italian": "Gen Feb Mar Apr Mag Giu Lug Ago Set Ott Nov Dic",
    "Dutch": "jan feb mrt apr mei jun jul aug sep okt nov dec",
    "Polish": "sty lut mar kwi maj cze lip sie wrz paź lis gru",
    "numbers": "1 2 3 4 5 6 7 8 9 10 11 12",
    "initials": "J F M A M J J A S O N D",
    "seasons": "DJF JFM FMA MAM AMJ MJJ JJA JAS ASO SON OND NDJ",
    "pairs": "DECJAN JANFEB FEBMAR MARAPR APRMAY MAYJUN JUNJUL JULAUG AUGSEP SEPOCT OCTNOV NOVDEC",
    "pairs of initials": "DJ JF FM MA AM MJ JJ JA AS SO ON ND",
}
REGIONS = "Glob NHem SHem 24N-90N 24S-24N 90S-24S 64N-90N 44N-64N 24N-44N EQU-24N 24S-EQU 44S-24S"
WATER = "Oct Nov Dec Jan Feb Mar Apr May Jun Jul Aug Sep"


def table(*rows, width=8, between=None):
    def line(row):
        if isinstance(row, str):
            return row
        return between.join(map(str, row)) if between else "".join(f"{c:>{width}}" for c in row)

    return "\n".join(map(line, rows)) + "\n"


def by_year(label=str, extra=lambda values: ()):
    return [(label(year), *values, *extra(values)) for year, values in YEARS.items()]


def by_month(cells):
    return [cells(time, value) for time, value in zip(TIME, X, strict=True)]


def decimal(time, offset=0.5, digits=3):
    return f"{time.year + (time.month - 1 + offset) / 12:.{digits}f}"


def read(folder, text, name="x.txt", **options):
    (folder / name).write_text(text, encoding="utf-8")
    return stdm.open_indices(folder / name, **options)


def assert_holds(index, values=X, start="1990-01"):
    index = index.dropna("time")
    assert np.array_equal(index, values)
    assert np.array_equal(index.time, pd.date_range(start, periods=len(values), freq="MS"))


@pytest.mark.parametrize("between", [None, ",", ";", "\t"])
@pytest.mark.parametrize("months", MONTHS)
def test_a_header_names_the_months_in_any_of_these_ways(tmp_path, months, between):
    text = table(["Year", *MONTHS[months].split()], *by_year(), width=10, between=between)
    assert_holds(read(tmp_path, text).x)


@pytest.mark.parametrize("months", ["German", "French", "seasons", "pairs"])
def test_so_does_a_column(tmp_path, months):
    names = MONTHS[months].split()
    rows = by_month(lambda t, v: (names[t.month - 1], t.year, v))
    assert_holds(read(tmp_path, table(("SEAS", "YR", "ANOM"), *rows)).ANOM)


UAH = ("Year", "Mo", "Globe", "Land", "Ocean", "NH", "Land", "Ocean")
GISS = ("Year", *ENGLISH.split(), "J-D", "D-N", "DJF", "MAM", "Year")
LAYOUTS = {
    "a title and rules": ("global", table("Optical thickness at 550 nm", "-" * 30, ("year/mon", "global", "north"), "-" * 30, *by_month(lambda t, v: (decimal(t), v, -v)), width=10)),
    "remarks, and years at the month's start": ("x", table("# index [K]", "# 1990 to 1993", *by_month(lambda t, v: (decimal(t, 0, 4), v)), width=11)),
    "the same to two decimals": ("x", table(*by_month(lambda t, v: (decimal(t, 0, 2), v)))),
    "years by the day": ("x", table(*by_month(lambda t, v: (f"{t.year + (t.day_of_year - 1) / 365:.4f}", v)), width=11)),
    "decimal years under Year": ("v", table("Year,v", *by_month(lambda t, v: (decimal(t), v)), between=",")),
    "decimal commas": ("v", table("t;v", *by_month(lambda t, v: (decimal(t), v)), between=";").replace(".", ",")),
    "year.month": ("x", table(*by_month(lambda t, v: (f"{t:%Y.%m}", v)))),
    "compact months": ("Value", table("Title: an index", "Units: K", "Missing: -999", "Date,Value", *by_month(lambda t, v: (f"{t:%Y%m}", v)), between=",")),
    "1990M01": ("v", table("period,v", *by_month(lambda t, v: (f"{t:%YM%m}", v)), between=",")),
    "dates and no header": ("x", table(*by_month(lambda t, v: (f"{t:%Y-%m-%d}", v)), between=",")),
    "a mean after the months": ("x", table(*by_year(extra=lambda v: [f"{v.mean():.2f}"]))),
    "a sum after them": ("x", table(*by_year(extra=lambda v: [f"{v.sum():.2f}"]))),
    "a mean before them": ("x", table(*[(y, f"{v.mean():.2f}", *v) for y, v in YEARS.items()])),
    "the year again": ("x", table(*[(y, *v, y) for y, v in YEARS.items()])),
    "a long title": ("x", table("Monthly means of the index as it was made for this test in spring", *by_year())),
    "months without a heading for the year": ("x", table(("", *ENGLISH.split()), *by_year())),
    "months in a remark": ("x", table(f"# year {ENGLISH}", *by_year())),
    "months in the order of the alphabet": ("x", pd.DataFrame(YEARS, ENGLISH.split()).sort_index().T.to_csv()),
    "a pivot from pandas": ("x", pd.DataFrame(YEARS, range(1, 13)).T.to_csv()),
    "a station before the year": ("x", table(("STATION", "YEAR", *ENGLISH.split()), *[("TAHITI", *r) for r in by_year()])),
    "newest first": ("x", table(("Year", *ENGLISH.split()), *by_year()[::-1])),
    "sunspots": ("x_4", table(*by_month(lambda t, v: (t.year, f"{t.month:02}", decimal(t), f"{v:6}", t.month % 5, 1)), between=";")),
    "repeated names and a footer": ("NH Land", table(UAH, *by_month(lambda t, v: (t.year, t.month, -v, 1, t.month, -v, v, 3)), UAH, "", ("Trend", "", *[0.1] * 6), "", "NOTE: Version 6.1, 1991-2020 base", "GL 90S-90N, NH 0-90N")),
    "a header in percent remarks": ("Anomaly", table("% Summary", "%       Monthly     Annual", "% Year, Month,  Anomaly, Unc.,   Anomaly, Unc.", "", *by_month(lambda t, v: (t.year, t.month, v, t.month / 100, "NaN", "NaN")))),
    "a header that comes again": ("x", table("In degrees", "      AnnMean", GISS, *by_year(extra=lambda _: [1, 2, "***", 4, 1990])[:2], "", "      AnnMean", GISS, *by_year(extra=lambda _: [1, 2, 3, 4, 1990])[2:], GISS, "Divide by 100 to get changes.", "Example -- Table Value : 40")),
    "a row of means below": ("x", table(("Year", *ENGLISH.split()), *by_year(), ("Mean", *[0.1] * 12), between=",")),
    "a row for each index": ("ONI", table("Date,Index,Value", *by_month(lambda t, v: (f"{t:%Y-%m-%d}", "SOI", -v)), *by_month(lambda t, v: (f"{t:%Y-%m-%d}", "ONI", v)), between=",")),
    "the same under any heading": ("ONI", table("series,year,month,anomaly", *[r for t, v in zip(TIME, X, strict=True) for r in (("ONI", t.year, t.month, v), ("SOI", t.year, t.month, -v))], between=",")),
    "a row for each index and year": ("ONI", table(("Name", "Year", *ENGLISH.split()), *[(n, y, *(s * v)) for n, s in (("SOI", -1), ("ONI", 1)) for y, v in YEARS.items()], between=",")),
    "R's row names": ("v", table('"Year" "Month" "v"', *[(f'"{n}"', *r) for n, r in enumerate(by_month(lambda t, v: (t.year, t.month, v)), 1)], between=" ")),
    "a phase beside the value": ("v", table("date,v,phase", *by_month(lambda t, v: (f"{t:%Y-%m}", v, "warm" if v > 0 else "cold")), between=",")),
    "provisional rows": ("v", table(("yyyy", "mm", "v"), *by_month(lambda t, v: (t.year, t.month, v, " Provisional" * (t.year > 1992))))),
    "stars for footnotes": ("x", table(*by_year(lambda y: f"{y}**" if y > 1992 else y), "** derived")),
    "a mean that is called YEAR": ("x", table(("", *ENGLISH.split(), "YEAR"), *by_year(extra=lambda v: [1.5]))),
    "the year last": ("x", table((*ENGLISH.split(), "Year"), *[(*v, y) for y, v in YEARS.items()], between=",")),
    "a box in the footer": ("x", table("1990 1993", *by_year(), "-99.99", "5N-5S 170W-120W", "12")),
    "a climatology in the remarks": ("Anomaly", table(f"% {ENGLISH}", "% Year, Month, Anomaly" + ", Unc." * 9, *by_month(lambda t, v: (t.year, t.month, v, *[t.month] * 9)))),
    "bands of latitude above": ("x_3", table(("", "", "-70.0/", "-20.0/"), ("", "", 82.5, 20.0), *by_month(lambda t, v: (t.year, t.month, v, -v)))),
    "dashes as rules, and for gaps": ("v", table(("yyyy", "mm", "v", "sun"), ("----",) * 4, *by_month(lambda t, v: (t.year, t.month, v, "---" if t.year < 1992 else -v)), ("----",) * 4)),
    "a code below, padded by R": ("x", table(*by_year(), (-99.99, *["NA"] * 12))),
    "tabs among spaces": ("x", table(*by_month(lambda t, v: f"{t.year}  {t.month}\t{v}"))),
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_usual_layouts(tmp_path, layout):
    name, text = LAYOUTS[layout]
    assert_holds(read(tmp_path, text)[name])


@pytest.mark.parametrize("label", [lambda y: f"{y - 1}/{y % 100}", lambda y: f"{y - 1}-{y}"])
def test_years_that_start_in_another_month_are_read_where_both_are_named(tmp_path, label):
    header = ("Water year", *WATER.split())
    with pytest.raises(InputError, match="in doubt.*such as 1989/90"):
        read(tmp_path, table(header, *by_year(), between=","))
    assert_holds(read(tmp_path, table(header, *by_year(label), between=",")).x, start="1989-10")


@pytest.mark.parametrize("code", ["*****", "-9999", "     "])
def test_stars_codes_and_blanks_that_run_together(tmp_path, code):
    whole = np.round(100 * X).astype(int)
    cells = np.array([*whole[:43], *[code] * 5], object).reshape(4, 12)
    rows = [
        (1990 + n, *row, *([code] * 2 if n == 3 else [7, 8]), 1990 + n)
        for n, row in enumerate(cells)
    ]
    text = table(("Year", *ENGLISH.split(), "J-D", "D-N", "Year"), *rows, width=5)
    assert_holds(read(tmp_path, text).x, whole[:43])


def shifted(time, value):
    return (time + pd.DateOffset(months=3)).year, time.month, value


IN_DOUBT = {
    "regions": ("not the twelve months", table(("Year", *REGIONS.split()), *by_year(), between=",")),
    "spaced regions": ("not the twelve months", table(("Year", *REGIONS.split()), *by_year())),
    "regions in a remark": ("not the twelve months", table(f"# {REGIONS}", *by_year())),
    "regions with spaces": ("not the twelve|has 13 cells", table(f"Year {REGIONS} North Pole", *by_year())),
    "regions in lower case": ("not the twelve months", table(("year", *"abcdefghijkl"), *by_year())),
    "regions over units": ("not the twelve months", table(("Year", *REGIONS.split()), ("", *["K"] * 12), "-" * 99, *by_year())),
    "yearly values": ("Yearly values", table(*[row[:3] for row in by_year()])),
    "a water year": ("in doubt", table("Jahr;Nov;Dez;Jan;Feb;Mär;Apr;Mai;Jun;Jul;Aug;Sep;Okt", *by_year(), between=";")),
    "its months by number": ("in doubt", table(("WY", 10, 11, 12, *range(1, 10)), *by_year())),
    "its months as initials": ("not the twelve months", table(("Year", *"ONDJFMAMJJAS"), *by_year())),
    "both years over a calendar year": ("in doubt", table(("Year", *ENGLISH.split()), *by_year(lambda y: f"{y}/{y + 1}"), width=10)),
    "both years and no header": ("in doubt", table(*by_year(lambda y: f"{y}/{y % 100 + 1}"))),
    "water years down a column": ("do not start in January", table("year,month,v", *by_month(shifted), between=",")),
    "thirteen of anything": ("thirteen values", table(*by_year(extra=lambda v: [v[0] + 5]))),
    "a water year by its title": ("in doubt", table("Runoff by water year", *by_year())),
    "a total that follows a short year": ("NA in any blanks", table(("Year", *ENGLISH.split(), "Sum"), *by_year(extra=lambda v: [1.5]), (1994, 1.0, 2.0, 3.0))),
    "a name spelt in two ways": ("Spell each name one way", LAYOUTS["a row for each index"][1].replace("ONI", "oni", 1)),
    "two tables": ("repeats the year", table(*by_year(), "STANDARDIZED", *by_year())),
    "four seasons": ("missing", table(*by_month(lambda t, v: (MONTHS["seasons"].split()[t.month - 1], t.year, v))[::3])),
    "a bad last row": ("line 49", table("date,v", *by_month(lambda t, v: (f"{t:%Y-%m}", v))[:-1], "1993-12,O.4", between=",")),
    "a bad first row": ("line 2", table("date,v", "l990-01,0.4", *by_month(lambda t, v: (f"{t:%Y-%m}", v))[1:], between=",")),
    "a last row cut short": ("line 48", table(*by_month(lambda t, v: (t.year, t.month, v))[:-1], "1993,12", between=",")),
    "years of two digits": ("four digits", table(*by_year(lambda y: y % 100))),
    "no numbers": ("no rows", "A page of words.\n"),
}  # fmt: skip


@pytest.mark.parametrize("layout", IN_DOUBT)
def test_what_is_in_doubt_is_refused(tmp_path, layout):
    message, text = IN_DOUBT[layout]
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("layout", "remedy", "mended"),
    [
        ("regions", "head them Jan to Dec", lambda t: t.replace(REGIONS.replace(" ", ","), ENGLISH.replace(" ", ","))),
        ("thirteen of anything", "Add a header", lambda t: f"Year {ENGLISH} Other\n{t}"),
        ("water years down a column", "calendar year and month", lambda _: table(*by_month(lambda t, v: (t.year, t.month, v)))),
        ("a total that follows a short year", "Write NA", lambda t: t.replace("     1.0     2.0     3.0", "      NA" * 12 + "     3.0")),
        ("a name spelt in two ways", "one way", lambda t: t.replace("oni", "ONI").replace("ONI", "x")),
        ("two tables", "file of its own", lambda t: t.partition("STAND")[0]),
        ("years of two digits", "four digits", lambda t: re.sub(r"(?m)^ +9", "199", t)),
    ],
)  # fmt: skip
def test_each_remedy_works(tmp_path, layout, remedy, mended):
    with pytest.raises(InputError, match=remedy):
        read(tmp_path, IN_DOUBT[layout][1])
    assert_holds(read(tmp_path, mended(IN_DOUBT[layout][1])).x)


def test_a_note_says_which_column_is_which(tmp_path):
    with pytest.warns(UserWarning, match="no header, so column 4 is 'x_4', column 5 is 'x_5'"):
        assert list(read(tmp_path, LAYOUTS["sunspots"][1])) == ["x_4", "x_5", "x_6"]


def test_files_whose_names_differ_only_after_a_dot(tmp_path):
    assert list(read(tmp_path, table(*by_year()), "nina34.anom.data")) == ["nina34"]
    read(tmp_path, table(*[(year, *(-values)) for year, values in YEARS.items()]), "nina34.data")
    paths = [tmp_path / "nina34.data", tmp_path / "nina34.anom.data"]
    assert_holds(stdm.open_indices(paths).nina34, -X)
    assert_holds(stdm.open_indices(paths, ["nina34.anom"])["nina34.anom"])


@pytest.mark.parametrize("is_above", [True, False])
@pytest.mark.parametrize(
    ("remark", "code"),
    [
        ("Missing value = -1.7", -1.7),
        ("# missing_value: 0", 0),
        ("% 1.5 denotes missing data (as in 1993)", 1.5),
        ("Months with no data are given as -2.", -2),
        ("(-1.2 denotes no value)", -1.2),
        ("Fehlwert: -1,1", -1.1),
        ("A value of -1 means that the month is missing; base 1981-2010", -1),
    ],
)
def test_a_code_that_a_remark_names_is_missing(tmp_path, remark, code, is_above):
    values = np.where(np.isin(X, code), 0.01, X)
    rows = list(zip(TIME.year, TIME.month, [*values[:44], *[code] * 4], strict=True))
    text = table(remark, *rows) if is_above else table(*rows, remark)
    for missing in (None, []):
        with pytest.warns(UserWarning, match=f"4 values of {code:g}"):
            assert_holds(read(tmp_path, text, missing=missing).x, values[:44])


@pytest.mark.parametrize(
    "remark",
    ["Number of missing values: 0", "2 missing months were filled", "Missing: 0%", "Emission = 0"],
)
def test_other_numbers_in_remarks_are_no_codes(tmp_path, remark):
    values = [0, 2, *X[2:]]
    assert_holds(
        read(tmp_path, table(remark, *zip(TIME.year, TIME.month, values, strict=True))).x, values
    )


@st.composite
def written(draw):
    """A series, its first month, and the text of some layout of it."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    choose = lambda *options: options[rng.integers(len(options))]  # noqa: E731
    digits, first = (
        choose(0, 1, 2, 3),
        pd.Timestamp(int(choose(1850, 1999, 2001)), choose(1, 1, 4), 1),
    )
    time = pd.date_range(first, periods=rng.integers(14, 70), freq="MS")
    values = (choose(0, 0, 27, 1500) + choose(1, 6, 40) * rng.standard_normal(len(time))).round(
        digits
    )
    cells = [f"{value:.{digits}f}" for value in values]
    names, code = MONTHS[choose(*MONTHS)].split(), choose("NA", "-9999", "***", "", "-99999.9")
    if rng.random() < 0.4:
        cells = [code] * (first.month - 1) + cells
        cells += [code] * (-len(cells) % 12)
        header = [choose("Year", "YR", "Jahr"), *names]
        rows = [[first.year + n, *row] for n, row in enumerate(np.reshape(cells, (-1, 12)))]
    else:
        header, stamp = choose(
            (["year", "month"], lambda t: [t.year, t.month]),
            (["Month", "Year"], lambda t: [f"{t.month:02}", t.year]),
            (["YR", "MON"], lambda t: [t.year, names[t.month - 1]]),
            (["date"], lambda t: [f"{t:%Y-%m-15}"]),
            (["time"], lambda t: [f"{t:%Y%m}"]),
            (["time"], lambda t, o=choose(0, 0.5), d=choose(2, 3, 4): [decimal(t, o, d)]),  # noqa: B008
        )
        header, rows = [*header, "v"], [[*stamp(t), c] for t, c in zip(time, cells, strict=True)]
    between, mark = choose(None, None, " ", ",", ", ", ";", "\t", "|"), choose("", "", "# ", "% ")
    style = {"width": choose(10, 12), "between": between}
    heading = [mark + table(header, **style).rstrip("\n")] * choose(0, 1, 1)
    body = table(*rows[:: choose(1, 1, -1)], **style).rstrip("\n").split("\n")
    if between not in (",", ", ") and rng.random() < 0.2:
        body = [line.replace(".", ",") for line in body]
    body[2:2] = choose([], [], ["", *heading])
    titles = ["An index", "Base period 1981-2010", "# made 2024-03-01", "=====", "Version 2.1", ""]
    above, below = (list(rng.choice(titles, rng.integers(3))) for _ in range(2))
    return values, first, choose("\n", "\r\n").join([*above, *heading, *body, *below, ""])


@pytest.mark.full
def test_a_series_in_any_layout_comes_back_equal_or_is_refused(tmp_path):
    outcomes = []

    @settings(max_examples=300)
    @given(written())
    def check(case):
        values, first, text = case
        try:
            with warnings.catch_warnings(action="ignore"):
                (index,) = read(tmp_path, text).values()
        except InputError:
            outcomes.append(False)
        else:
            assert_holds(index, values, first)
            outcomes.append(True)

    check()
    assert np.mean(outcomes) > 0.85
