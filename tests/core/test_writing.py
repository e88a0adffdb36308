"""Saving over files that exist, are linked or are locked."""

import errno
import os
import stat
from pathlib import Path

import pytest

import netsurv_sk as ns
from netsurv_sk._command.main import main
from netsurv_sk._core.writing import write_whole

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


@pytest.fixture
def lock(monkeypatch):
    """Make a file impossible to replace, as Windows does while Excel has it open."""
    locked, replace = set(), os.replace

    def refusing(source, target):
        if Path(target).name in locked:
            raise PermissionError(errno.EACCES, "Access is denied", str(source))
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    return locked.add


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


@POSIX
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_a_report_keeps_its_mode_and_its_link(colrec, tmp_path, mode):
    """The mode and the link are those that the file had before."""
    target, link = tmp_path / "report.html", tmp_path / "latest.html"
    target.write_text("old")
    target.chmod(mode)
    link.symlink_to(target.name)
    ns.survival_report(ns.PoharPermeFitter("slopop"), "time", "status", colrec, times=1).save(link)
    assert link.is_symlink() and "<table" in target.read_text("utf-8")
    assert stat.S_IMODE(target.stat().st_mode) == mode
    assert len(contents(tmp_path)) == 2


@POSIX
def test_a_new_file_has_the_usual_mode_also_behind_a_link(tmp_path):
    """The usual mode is that of a file which Python itself creates."""
    (tmp_path / "usual").touch()
    (tmp_path / "link").symlink_to("new")
    write_whole({tmp_path / "link": b"1"})
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "usual").stat().st_mode


@POSIX
def test_what_is_not_a_plain_file_is_left_alone(tmp_path):
    """A pipe, a link to itself and a folder are each refused."""
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    for path in tmp_path / "pipe", tmp_path / "loop", tmp_path:
        with pytest.raises(OSError, match="must be a file in an existing folder"):
            write_whole({path: b"1"})


@pytest.mark.parametrize("locked", ["a.csv", "c.csv", "d.csv"])
def test_one_locked_file_leaves_all_as_they_were(tmp_path, lock, locked):
    """Whichever is locked, the folder is as before, without the new file b.csv."""
    for name in "acd":
        (tmp_path / f"{name}.csv").write_text(name)
    before = contents(tmp_path)
    lock(locked)
    with pytest.raises(PermissionError, match=f"{locked}.*Excel, close it") as caught:
        write_whole({tmp_path / f"{name}.csv": b"new" for name in "abcd"})
    assert contents(tmp_path) == before and ".part" not in str(caught.value)


def test_the_command_names_the_file_to_close(colrec, tmp_path, monkeypatch, capsys, lock):
    """The table is written before the plot, which is locked, and so is put back."""
    monkeypatch.chdir(tmp_path)
    colrec.to_csv("cohort.csv", index=False)
    Path("out.csv").write_text("old")
    before = contents(tmp_path)
    lock("curve.png")
    assert main(["cohort.csv", "--table", "slopop", "-o", "out.csv", "--plot", "curve.png"]) == 1
    assert "Cannot write curve.png" in capsys.readouterr().err and contents(tmp_path) == before
