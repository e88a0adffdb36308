"""Life tables in the layouts of national offices, filled from one Gompertz law."""

import numpy as np
import pandas as pd
import pytest
from helpers import quiet, shared
from numpy.testing import assert_allclose

from netsurv_sk import RateTableWarning, read_rate_table

AGES, BANDS = np.arange(101), np.array([0, 1, *range(5, 101, 5)])
SEXES = ("male", "female")


def hazard(ages, sex, year):
    """The law's mean hazard in each band."""
    level = (3e-5 if sex == "male" else 2e-5) * 0.98 ** (year - 2000)
    edges = np.append(ages, 2 * ages[-1] - ages[-2])
    return 4e-4 + level * np.diff(np.exp(0.095 * edges)) / 0.095 / np.diff(edges)


def life(sex, year, ages=AGES):
    widths = np.append(np.diff(ages), ages[-1] - ages[-2])
    m = hazard(ages, sex, year)
    q = -np.expm1(-m * widths)
    alive = 1e5 * np.cumprod([1, *(1 - q[:-1])])
    lived = alive * q / m
    left = lived[::-1].cumsum()[::-1]
    counts = {"l": alive, "d": alive * q, "L": lived, "T": left}
    columns = {"x": ages, "q": q, "p": 1 - q, "m": m, "e": left / alive}
    return pd.DataFrame(columns | {k: v.round().astype(int) for k, v in counts.items()})


def rows(pattern, sex, year, ages=AGES, women=False):
    """A line for each age; `r` is the row of `sex`, and `w` that of women."""
    tables = life(sex, year, ages).itertuples(), life("female", year, ages).itertuples()
    return "".join(
        pattern(r, w) + "\n" if women else pattern(r) + "\n" for r, w in zip(*tables, strict=True)
    )


def comma(number, digits=6):
    return f"{number:,.{digits}f}".translate(str.maketrans(",.", ".,"))


def each(pattern, labels, years, ages=AGES):
    """A long table, whose pattern takes a row, a label of sex and a label of year."""
    return "".join(
        rows(lambda r, s=label, y=printed: pattern(r, s, y), sex, year, ages)
        for printed, year in years.items()
        for sex, label in zip((*SEXES, "female"), labels, strict=False)
    )


def nchs(sex):
    def line(r):
        age, q = (f"{r.x}–{r.x + 1}", r.q) if r.x < 100 else ("100 and over", 1)
        return f'{age},{q:.8f},"{r.l:,}","{r.d:,}","{r.L:,}","{r.T:,}",{r.e:.1f}'

    return (
        f'"Table 2. Life table for {sex}s: United States, 2019"\n'
        ",Probability of dying between ages x and x + 1,Number surviving to age x,Number dying "
        "between ages x and x + 1,Person-years lived between ages x and x + 1,Total number of "
        "person-years lived above age x,Expectation of life at age x\n"
        "Age (years),qx,lx,dx,Lx,Tx,ex\n"
        f'{rows(line, sex, 2019)}"SOURCE: NCHS, National Vital Statistics System, 2022."\n'
    )


def canada(r, sex, years):
    elements = {
        "Number of survivors at age x (lx)": r.l,
        "Death probability between age x and x+1 (qx)": f"{r.q:.8f}",
        "Margin of error of the death probability (m.e.(qx))": f"{r.q / 9:.5f}",
        "Number of life years lived between age x and x+1 (Lx)": r.L,
    }
    return "\n".join(
        f"{years},Canada,{r.x} years,{sex},{name},Number,v{r.x}{k}{len(sex)},1.{r.x}.{k},{value},,0"
        for k, (name, value) in enumerate(elements.items())
    )


def spain(r, sex, year):
    age, q = (f"{r.x} años", r.q) if r.x < 100 else ("100 y más años", 1)
    functions = {
        "Tasa de mortalidad": 1e3 * r.m,
        "Riesgo de muerte": 1e3 * q,
        "Supervivientes": r.l,
    }
    return "\n".join(f"{sex};{age};{name};{year};{comma(v)}" for name, v in functions.items())


def both(pattern, year=2019):
    return rows(pattern, "male", year, women=True)


def across(year):
    return f"{year};" + ";".join(comma(1e5 * q, 3).replace(".", "") for q in life("male", year).q)


YEARS, THREE = {2018: 2018, 2019: 2019}, {"2005/2007": 2006, "2006/2008": 2007}
# The file, and the sexes and years that it holds.
OFFICES = {
    "United States": (nchs("female"), ["female"], [2019]),
    "Canada": (
        "REF_DATE,GEO,Age group,Sex,Element,UOM,VECTOR,COORDINATE,VALUE,STATUS,DECIMALS\n"
        + each(canada, ["Males", "Females", "Both sexes"], THREE),
        SEXES,
        [2006, 2007],
    ),
    "Canada, wide": (
        "Life expectancy and other elements of the complete life table 1 2\n"
        '"Release date: 2023-11-27"\n'
        "Geography,Canada\nSex,Males,,Females,\n"
        "Element,Death probability between age x and x+1 (qx)\n"
        "Age group 3,2018 to 2020,2019 to 2021,2018 to 2020,2019 to 2021\n,Number\n"
        + pd.DataFrame({(s, y): life(s, y).q for s in SEXES for y in (2019, 2020)})
        .rename("{} years".format)
        .to_csv(header=False)
        + "Footnotes:\n1,Life tables rest on three years of data.\n2,They are revised.\n",
        SEXES,
        [2019, 2020],
    ),
    "Spain": (
        "Sexo;Edad;Funciones;Periodo;Total\n"
        + each(spain, ["Hombres", "Mujeres", "Ambos sexos"], YEARS),
        SEXES,
        YEARS,
    ),
    "Spain, wide": (
        ";Riesgo de muerte;Supervivientes\n;2019;2019\n"
        + "".join(
            f"{word};;\n"
            + rows(lambda r: f"  {r.x} años;{comma(1e3 * r.q)};{comma(r.l)}", sex, 2019)
            for sex, word in (("male", "Ambos sexos"), ("male", "Hombres"), ("female", "Mujeres"))
        ),
        SEXES,
        [2019],
    ),
    "Spain, initials": (
        "Año;Edad;Sexo;qx\n" + each(lambda r, s, y: f"{y};{r.x};{s};{r.q}", "HM", YEARS),
        SEXES,
        YEARS,
    ),
    "France": (
        "TABLEAU 68 - TABLE DE MORTALITÉ DES ANNÉES 2018 - 2020\nChamp : France\n"
        "Âge x;Sexe masculin;;;Sexe féminin;;\n"
        + ";Survivants S(x) à l'âge x;Quotient de mortalité Q(x, x+1) pour 100 000;E(x)" * 2
        + "\n"
        + both(
            lambda r, w: f"{r.x};" + ";".join(f"{t.l};{1e5 * t.q:.4f};{t.e:.2f}" for t in (r, w))
        ),
        SEXES,
        [2019],
    ),
    "France, ages across": (
        "Quotients de mortalité pour 100 000 survivants\nHommes\n"
        f"Année;{';'.join(f'{x} ans' for x in AGES)}\n{across(2018)}\n{across(2019)}\n",
        ["male"],
        YEARS,
    ),
    "Italy": (
        "Tavole di mortalità della popolazione residente - Femmine - Anno 2019\n"
        "Età;Sopravviventi;Decessi;Probabilità di morte (per mille);Anni vissuti;Speranza di vita\n"
        + rows(
            lambda r: f"{r.x};{r.l};{r.d};{comma(1e3 * r.q)};{r.L};{comma(r.e)}", "female", 2019
        ),
        ["female"],
        [2019],
    ),
    "Netherlands": (
        "Geslacht;Leeftijd (op 31 december);Perioden;Sterftekans (kans);Levensverwachting (jaar)\n"
        + each(
            lambda r, s, y: f"{s};{r.x} jaar;{y};{comma(r.q, 9)};{comma(r.e)}",
            ["Mannen", "Vrouwen", "Totaal mannen en vrouwen"],
            YEARS,
        )
        + "Bron: CBS\n",
        SEXES,
        YEARS,
    ),
    "Poland": (
        "Tablica trwania życia 2019\nPłeć 1-mężcz. 2-kobiety;Wiek;Liczba dożywających;"
        "Prawdopodobieństwo zgonu;Liczba zmarłych\n;x;lx;qx;dx\n1;2;3;4;5\n"
        + each(lambda r, s, _: f"{s};{r.x};{r.l};{comma(r.q, 9)};{r.d}", "12", {2019: 2019}),
        SEXES,
        [2019],
    ),
    "Australia": (
        '"Life tables, 2018-2020"\nReleased at 11:30 am 4 November 2021\n'
        ",Males,Males,Females,Females,Back to contents\n"
        "Age,lx,qx,lx,qx\n,no.,rate,no.,rate\n"
        + both(lambda r, w: f"{r.x},{r.l},{r.q},{w.l},{w.q}")
        + "© Commonwealth of Australia 2021\n",
        SEXES,
        [2019],
    ),
    "Sweden, ages written once": (
        '"Livslängdstabell efter ålder, kön och år"\n,,"Dödsrisker, promille",\n,,2018,2019\n'
        + "".join(
            f"{f'{x} år' * (word == 'män')},{word},"
            + ",".join(str(-1e3 * np.expm1(-hazard(AGES, sex, year)[x])) for year in YEARS)
            + "\n"
            for x in AGES
            for sex, word in zip(SEXES, ("män", "kvinnor"), strict=True)
        )
        + "Senaste uppdatering:\n20230322 08:00\nKälla:\nSCB\n",
        SEXES,
        YEARS,
    ),
    "Germany, a block for each period": (
        ";männlich;;weiblich;\n;Sterbewahrscheinlichkeit [q(x)];;Sterbewahrscheinlichkeit [q(x)];\n"
        + "".join(
            f"{span};;;;\n"
            + both(lambda r, w: f"{r.x} Jahre;{comma(r.q, 9)};e;{comma(w.q, 9)};p", y)
            for span, y in {"2016/18": 2017, "2020/22": 2021}.items()
        ),
        SEXES,
        [2017, 2021],
    ),
    "no word that we know": (
        "2019\nMales\nDob;Živi;Umrli;Vjerojatnost;Trajanje\n"
        + rows(lambda r: f"{r.x};{comma(r.l, 0)};{r.d};{comma(1e3 * r.q)};{r.e}", "male", 2019),
        ["male"],
        [2019],
    ),
    "side by side": (
        "Life table 2019\nMales,,,,Females,,\nAge,qx,lx,,Age,qx,lx\n"
        + both(lambda r, w: f"{r.x},{r.q},{r.l},,{w.x},{w.q},{w.l}"),
        SEXES,
        [2019],
    ),
    "sexes centred": (
        "Life table 2019\n,,Males,,,Females,\nx,qx,lx,ex,qx,lx,ex\n"
        + both(lambda r, w: f"{r.x},{r.q},{r.l},{r.e},{w.q},{w.l},{w.e}"),
        SEXES,
        [2019],
    ),
    "a title and header for each block": (
        "".join(
            f"Life table for {sex}s {year}\nx,{name}\n{rows(lambda r: f'{r.x},{r.q}', sex, year)}"
            "Source: the office 2021\n"
            for year, name in ((2018, "q(x)"), (2019, "qx"))
            for sex in SEXES
        ),
        SEXES,
        YEARS,
    ),
    "row numbers, and qx called a rate": (
        "Men 2019\n,Dob,Mortality rate,lx\n"
        + rows(lambda r: f"{r.x + 1},{r.x},{r.q},{r.l}", "male", 2019),
        ["male"],
        [2019],
    ),
    "deaths alone confirm a scale": (
        "Men 2019\nx,qx,dx\n" + rows(lambda r: f"{r.x},{1e3 * r.q},{r.d}", "male", 2019),
        ["male"],
        [2019],
    ),
    "an actuary's M(x), and no survivors": (
        "Men 2019\nx,q(x),M(x)\n" + rows(lambda r: f"{r.x},{r.q},{r.L // 3}", "male", 2019),
        ["male"],
        [2019],
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(*contents, **options):
        paths = [tmp_path / f"{k}.csv" for k in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content, encoding="utf-8")
        return read_rate_table(paths, **options)

    return read


def assert_law(table, sexes, years, ages=AGES):
    assert (set(table.strata["sex"]), list(table.strata)) == (set(sexes), ["sex"])
    assert table.years.tolist() == list(years)
    for sex in sexes:
        for year in years:  # the rounding of the files' digits
            found = table.hazard(ages[:-1], year, sex=sex)
            assert_allclose(found, hazard(ages, sex, year)[:-1], rtol=2e-5)


@pytest.mark.filterwarnings("ignore:.*rates at age 100 are filled")
@pytest.mark.parametrize("office", OFFICES)
def test_offices(read, office):
    """Each office's layout gives the hazards of the law that filled it."""
    content, sexes, years = OFFICES[office]
    assert_law(read(content), sexes, years)


def test_spains_open_age_takes_the_death_rate(read):
    """Where the probability is 1, the hazard is the law's, from the column of rates."""
    table = read(OFFICES["Spain"][0])
    assert table.hazard(100, 2019, sex="m") == pytest.approx(hazard(AGES, "male", 2019)[-1])


def test_a_file_for_each_sex_says_how_it_was_read(read):
    """The joined files give the law's hazards, and `source` describes each file."""
    total = nchs("male").replace("for males", "for the total population")
    with pytest.warns(RateTableWarning, match="age 100"):
        table = read(total, nchs("male"), nchs("female"))
    assert_law(table, SEXES, [2019])
    assert table.source.splitlines()[:2] == [
        "0.csv: left out, as it is of both sexes together.",
        "1.csv: 'qx' as the probability of dying per year, which 'lx' confirms; male; 2019.",
    ]
    assert table.scaled(2).source == f"{table.source}\nThen scaled."


WPP = (
    "Index,Variant,Location,Type,Period,Age (x),Age interval (n),"
    '"Probability of dying q(x,n)",Number of survivors l(x),"Survival ratio S(x,n)"\n'
)


def wpp(years, header=WPP):
    def line(r, _, period):
        return f"{r.x + 7},Estimates,World,Area,{period},{r.x},5,{r.q},{r.l},{r.p**1.1}"

    return f"Abridged life table for males\n{header}{each(line, 'm', years, BANDS)}"


@pytest.mark.parametrize("header", [WPP, WPP.replace("q(x,n)", "qx").replace("Period", "Time")])
def test_periods_that_abut_cover_their_own_years(read, header):
    """Consecutive periods start at their first years, in one file or in several."""
    periods = {"2000-2005": 2000, "2005-2010": 2005}
    table = read(wpp(periods, header))
    assert_law(table, ["male"], [2000, 2005], BANDS)
    assert read(*(wpp({span: year}, header) for span, year in periods.items())) == table
    assert "2000-2005 (from 2000) to 2005-2010 (from 2005)" in table.source
    with pytest.warns(RateTableWarning, match="already cover every year"):
        table.interpolated()


@pytest.mark.parametrize(
    ("periods", "years"),
    [
        (["2000-2004", "2005-2009"], [2000, 2005]),
        (["2000/2005", "2005/2010"], [2000, 2005]),
        (["1998/00", "1999/01"], [1999, 2000]),
        (["2005-07", "2006-08"], [2006, 2007]),
        (["2019:2020", "2020:2021"], [2019, 2020]),
    ],
)
def test_periods(read, periods, years):
    """Each set of printed periods starts in the years that the documented rule gives."""
    content = "year,age,mx\n" + "".join(f"{period},70,0.02\n" for period in periods)
    assert read(content).years.tolist() == years


def single(pattern, year=2019, ages=AGES):
    return rows(pattern, "male", year, ages)


def test_the_top_age_may_differ_between_years(read):
    """A year that closes early takes the law's hazard at its last age, with a warning."""

    def content(top):
        early = single(lambda r: f"2018,{r.x},{r.m}", 2018, AGES[: top + 1])
        return f"year,age,mx\n{early}" + single(lambda r: f"2019,{r.x},{r.m}")

    with pytest.warns(RateTableWarning, match="5 missing or zero rates at age 96 to 100"):
        table = read(content(95))
    expected = [hazard(AGES, "male", 2018)[95], hazard(AGES, "male", 2019)[99]]
    assert_allclose(table.hazard(99, [2018, 2019]), expected)
    with pytest.raises(ValueError, match="gaps"):
        read(content(60))


def test_warnings_of_columns_that_are_not_what_they_seem(read):
    """Survivors headed mx, and rates that contradict the survivors, get warnings."""
    with pytest.warns(RateTableWarning, match="fall with age"):
        read("age,mx\n" + single(lambda r: f"{r.x},{r.l / 3e6}"), year=2019)
    content = "age,mx,qx,lx\n" + single(lambda r: f"{r.x},{2 * r.m},{r.q},{r.l}")
    with pytest.warns(RateTableWarning, match="'mx' does not agree.*'lx', so 'qx' is read"):
        assert_allclose(read(content, year=2019).hazard(AGES, 2019), hazard(AGES, "male", 2019))
    with pytest.warns(RateTableWarning, match="'mx' does not agree.*read all the same"):
        table = read(content, year=2019, value="mx")
    assert_allclose(table.hazard(AGES, 2019), 2 * hazard(AGES, "male", 2019))
    with pytest.warns(RateTableWarning, match="birth cohorts"):
        read("Cohort life table 1950\nage,qx\n70,0.02\n")


BODY = "".join(f"{age},0.0{age}\n" for age in range(20, 30))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"Deaths of 2018 and people of 2019\nx,qx\n{BODY}", "may mean 2018 or 2019.*`year`"),
        (f"Published in 2021\nx,qx\n{BODY}", "no calendar year.*`year`"),
        (f"2019\nDob,qx\nnewborn,0.004\n{BODY}", r"cannot be read in row 3 \(newborn\)"),
        (f"2019\nDob,Vjerojatnost\n{BODY}", "'Vjerojatnost' does not say.*`kind`"),
        (f"2019\nx,Cumulative probability of death\n{BODY}", "does not say.*`kind`"),
        ("2019\n,North,South\nx,qx,qx\n70,.02,.03\n", "Several columns give 'qx'"),
        ("Jahr,Alter,qx\n2019,70,.02\n2019,71,.02\n219,72,.02", "not a calendar year in row 4"),
        (f"2019\nx,5qx\n{BODY}", "does not say.*`kind`"),
        ("2019\na,b,qx\n" + "".join(f"{k},{k + 50},.02\n" for k in range(9)), "1, 2 each count up"),
        ("Birth year,x,qx\n" + BODY.replace("2", "1950,2", 1).replace("\n2", "\n1950,2"), "`year`"),
    ],
)
def test_what_stays_unclear_is_refused(read, content, message):
    """Each ambiguous table gets the error that names what is unclear."""
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_flag_is_no_stratum_where_a_region_tells_rows_apart(read):
    """Only the column that was written as a stratum becomes one."""
    content = "year,age,flag,zone,mx\n" + "".join(
        f"2019,{age},{'ep'[(age + zone) % 2]},{zone},0.02\n"
        for age in (70, 71)
        for zone in (1, 2, 3)
    )
    assert read(content).strata == {"zone": (1, 2, 3)}


def test_sheets_give_sex_and_year_and_notes_are_passed_over(tmp_path):
    """A workbook with a sheet for each sex gives the law's hazards."""
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        notes = pd.DataFrame({"Nr": range(1, 9), "Inhalt": "Sterbetafel", "Seite": 3})
        notes.to_excel(book, sheet_name="Inhalt", index=False)
        for sex, word in (("male", "Männer"), ("female", "Frauen"), ("female", "Insgesamt")):
            table = life(sex, 2019)[["x", "q"]].set_axis(["", "q(x)"], axis=1)
            table.to_excel(book, sheet_name=f"{word} 2019", index=False)
    assert_law(read_rate_table(tmp_path / "a.xlsx"), SEXES, [2019])


@pytest.mark.parametrize(
    ("name", "sheet", "year", "printed"),
    [
        ("PerLifeTables_M_Hist_TR2020.csv", None, 1990, [0.036322]),
        ("Sterbetafel2016-2018.csv", None, 2017, [0.02230277, 0.01259879]),
        ("Sterbetafel2020-2022.csv", None, 2021, [0.02385767, 0.01298143]),
        ("Austria_Population_Observed_StatistikAustria.xlsx", "1950", 1950, [0.054402, 0.039004]),
        ("Geglaettete_Sterbetafeln_2016_2022.ods", None, 2020, [0.021917, 0.011857]),
        ("NO_2018_lifetable.dta", None, 2010, [0.019868, 0.011962]),
    ],
)
def test_real_files_give_their_printed_probabilities(name, sheet, year, printed):
    """At age 70, 1 - exp(-hazard) is the probability that the office printed."""
    with quiet(RateTableWarning):  # of their top ages
        table = read_rate_table(shared(f"national/{name}"), name=sheet)
    assert year in table.years and len(table.strata["sex"]) == len(printed)
    found = -np.expm1(-table.hazard(70, year, sex=SEXES[: len(printed)]))
    assert_allclose(found, printed, rtol=0, atol=5e-7)
