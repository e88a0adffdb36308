"""Life tables as statistical offices publish them, and as Stata and R store them."""

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, YEAR, reference
from numpy.testing import assert_allclose

from netsurv_sk import NetSurvivalWarning, RateTableWarning, read_rate_table

MEN, WOMEN = [0.03, 0.04], [0.02, 0.025]
BODY = "2000,70,0.03,0.02\n2000,71,0.04,0.025\n"


def long(header, men, women, sexes=("male", "female")):
    rows = [
        f"2000,{age},{sex},{value}"
        for sex, values in zip(sexes, (men, women), strict=True)
        for age, value in zip((70, 71, 72), values, strict=False)
    ]
    return "\n".join([header, *rows])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def rates(path, content=None, **options):
    if content:
        path.write_text(content)
    table = read_rate_table(path, **options)
    return [table.hazard([70, 71], 2000, sex=sex) for sex in ("male", "female")]


EUROSTAT = "DATAFLOW,freq,indic_de,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n" + "".join(
    f"ESTAT:DEMO_MLIFETABLE(1.0),A,{indicator},{sex},{age},SI,2000,{value * factor},{flag}\n"
    for indicator, factor in (("DEATHRATE", 1), ("LIFEXP", 400))
    for sex, values in (("M", MEN), ("F", WOMEN), ("T", [0.025, 0.03]))
    for age, value, flag in zip(("Y70", "Y_GE71"), values, ("", "p"), strict=True)
)
LAYOUTS = {
    "blocks": "year,age,mx\nMen\n2000,70,0.03\n2000,71,0.04\nWomen\n2000,70,0.02\n2000,71,0.025",
    "blocks with headers": "Males\nyear,age,mx\n2000,70,0.03\n2000,71,0.04\n\n"
    "Females\nyear,age,mx\n2000,70,0.02\n2000,71,0.025",
    "sex written once": long("year,age,sex,mx", MEN, WOMEN)
    .replace("71,male", "71,")
    .replace("71,female", "71,"),
    "merged measure": f"Year,Age,Death rate,\n,,Men,Women\n{BODY}",
    "merged sexes": "Year,Age,Men,,Women,\n,,mx,ex,mx,ex\n2000,70,.03,12.5,.02,15.5\n"
    "2000,71,.04,11.5,.025,14.5",
    "per 1,000": long('year,age,sex,"Death rate per 1,000"', [30, 40], [20, 25]),
    "per 100,000": long("year,age,sex,rate per 100 000", [3000, 4000], [2000, 2500]),
    "per million": long("year,age,sex,Death rate per million", [3e4, 4e4], [2e4, 2.5e4]),
    "por millón": long("year,age,sex,mx por millon", [3e4, 4e4], [2e4, 2.5e4]),
    "per 1,000,000": long('year,age,sex,"Death rate per 1,000,000"', [3e4, 4e4], [2e4, 2.5e4]),
    "per 1000000": long("year,age,sex,rate per 1000000", [3e4, 4e4], [2e4, 2.5e4]),
    "per 10000000": long("year,age,sex,rate per 10000000", [3e5, 4e5], [2e5, 2.5e5]),
    "beside its error": long(
        "year,age,sex,nmx_se,Death rate (central)",
        [".003,.03", ".004,.04"],
        [".002,.02", ".003,.025"],
    ),
    "beside its limit": long(
        "year,age,sex,nmx_lower,nmx", [".02,.03", ".03,.04"], [".01,.02", ".02,.025"]
    ),
    "scale in the second row": "year,age,sex,mx\n" + long(",,,per 1000", [30, 40], [20, 25]),
    "counts": long("year,age,sex,deaths,population", ["30,1000", "20,500"], ["4,200", "5,200"]),
    "exponents": long("year,age,sex,mx", MEN, WOMEN).replace(",70,", ",7.0E+01,"),
    "eurostat": EUROSTAT,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(path, layout):
    """Each layout gives the rates that were written into it."""
    assert_allclose(rates(path, LAYOUTS[layout]), [MEN, WOMEN])


def test_survivors_alone(path):
    """Survivors made from known rates give those rates back; rising ones are refused."""
    survivors = [8e4 * np.exp(-np.cumsum([0, *each])) for each in (MEN, WOMEN)]
    with pytest.warns(RateTableWarning, match="age 72"):
        assert_allclose(rates(path, long("year,age,sex,lx", *survivors)), [MEN, WOMEN])
    with pytest.raises(ValueError, match="rises with age"):
        rates(path, long("year,age,sex,lx", [800, 810], [800, 790]))


@pytest.mark.parametrize("header", ["npx", "n_px"])
def test_a_probability_for_the_whole_band(path, header):
    """Surviving a band of five years with probability exp(-0.15) is a hazard of 0.03."""
    rows = [f"2000,{age},male,{np.exp(-0.15)}" for age in (65, 70, 75)]
    path.write_text("\n".join([f"year,age,sex,{header}", *rows]))
    assert_allclose(read_rate_table(path).hazard(71, 2000, sex="male"), 0.03)


def test_a_scale_that_no_header_gives(path):
    """Rates per 1,000 are refused until `scale` is given, and are then the written ones."""
    content = long("year,age,sex,mx", [30, 40], [20, 25])
    with pytest.raises(ValueError, match="too high for people.*`scale`"):
        rates(path, content)
    assert_allclose(rates(path, scale=1000), [MEN, WOMEN])


def test_headers_in_another_language(path):
    """German headers give the written rates, with or without `columns`."""
    content = long("Jahr,Alter,Geschlecht,mx", MEN, WOMEN, "MF")
    assert_allclose(rates(path, content), [MEN, WOMEN])
    columns = {"age": "alter", "year": "Jahr", "sex": "Geschlecht"}
    assert_allclose(rates(path, columns=columns), [MEN, WOMEN])


def test_code_1_is_male_only_without_labels(path):
    """Stata's value labels decide the sexes; without them, its convention does."""
    df = pd.DataFrame({"_year": 2000, "_age": [70, 71] * 2, "sex": [1, 1, 2, 2], "z": [1, 2] * 2})
    df["prob"] = np.exp(-np.array(MEN + WOMEN))

    def save(**labels):
        df.to_stata(path, write_index=False, value_labels=labels)

    save()
    assert_allclose(rates(path), [MEN, WOMEN])
    save(sex={1: "Kvinne", 2: "Mann"})
    assert_allclose(read_rate_table(path).hazard([70, 71], 2000, sex="Mann"), WOMEN)
    save(sex={1: "female", 2: "male"}, z={1: "same", 2: "same"})
    with pytest.warns(NetSurvivalWarning, match="several codes of 'z'"):
        assert_allclose(rates(path), [WOMEN, MEN])


@pytest.mark.parametrize(
    "name", ["posixlt.rds", "difftime.rds", "ascii.rds", "hexadecimal.rda", "binary.rda"]
)
def test_rs_ways_of_storing_a_table(name):
    """Each of R's serialisations gives the small table that make.R defines."""
    table = read_rate_table(REFERENCE / f"small_{name}")
    assert (table.ages.tolist(), table.years.tolist()) == ([70, 71, 72], [1990, 2000])
    assert_allclose(table.hazard([70, 71, 72], 2000, sex="male"), [0.026, 0.027, 0.028])


def test_an_old_r_table_is_interpolated_as_r_does():
    """Expected survival equals that of R's survexp on the same table."""
    table, r = read_rate_table(REFERENCE / "small_factor.rds"), reference("interpolated.csv")
    survival = table.life(70, r["year"], sex="male").sf(300 / YEAR)
    assert_allclose(survival, r["survival"], rtol=1e-12)
