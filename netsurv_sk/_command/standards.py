"""A standard age distribution from the user's own file."""

from pathlib import Path

from netsurv_sk._columns.checks import non_negative, reject
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._files.cohorts.columns import Options
from netsurv_sk._files.cohorts.read import load_cohort
from netsurv_sk._files.rates.vocabulary import parse_age
from netsurv_sk._files.source import reading
from netsurv_sk._intake.standards import ICSS


class Standards(list[str]):
    """The choices of --standardize: a name, or any file."""

    def __contains__(self, value: object) -> bool:
        return value in ICSS or Path(str(value)).is_file()


def read_standard_file(path: str, options: Options) -> dict[float, float]:
    """Two columns: each band's ages, as 15 or 15-44, and its weight."""
    frame = load_cohort(path, options).frame
    with reading(Path(path).name):
        if frame.shape[1] != 2:
            raise InputError(f"A standard has two columns, age and weight, not {listing(frame)}.")
        names = sorted(frame, key=lambda name: "age" not in name or "weight" in name)
        bands, weights = (frame[name] for name in names)
        starts = bands.astype(str).map(parse_age)
        reject(starts.isna().to_numpy(), bands, "is not an age", "Write it as 15, 15-44 or 75+.")
        reject(starts.duplicated().to_numpy(), bands, "is given twice", "Remove one.")
        return dict(zip(starts, non_negative(weights), strict=True))
