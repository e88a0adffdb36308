"""The data files of other projects that some tests read. They are not ours to distribute.

external_data.tsv lists them. ``python tests/external_data.py`` checks their folder, and prints the
address of each file that is missing or differs. It downloads nothing.
"""

import csv
import hashlib
import os
import sys
from pathlib import Path

VARIABLE = "NETSURV_SK_TEST_DATA"
DEFAULT_FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"

with Path(__file__).with_suffix(".tsv").open(encoding="utf-8", newline="") as listed:
    FILES = {row["file"]: row for row in csv.DictReader(listed, delimiter="\t")}


def folder():
    """The folder that the variable names, or else the default one if it exists, or else None."""
    if os.environ.get(VARIABLE):
        return Path(os.environ[VARIABLE]).expanduser().absolute()
    return DEFAULT_FOLDER if DEFAULT_FOLDER.is_dir() else None


def problem_with(folder, name):
    """What is wrong with a listed file and how to mend it, or None if it is as listed."""
    row, path = FILES[name], folder / name
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == row["sha256"]:
        return None
    state = "has the wrong checksum" if path.is_file() else "is missing"
    address = f"https://github.com/{row['repository']}/raw/{row['commit']}/{row['path']}"
    return f"{path} {state}. Download it from {address}"


if __name__ == "__main__":
    problems = [problem_with(folder() or DEFAULT_FOLDER, name) for name in FILES]
    if any(problems):
        sys.exit("\n".join(filter(None, problems)))
    print(f"All {len(FILES)} files in {folder()} are as listed.")
