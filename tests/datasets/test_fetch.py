"""Downloads, against a server on loopback."""

import hashlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote

import numpy as np
import pytest
from external_data import FILES
from helpers import YEAR, quiet, shared

from netsurv_sk import RateTableWarning
from netsurv_sk.datasets import _fetch, fetch_ccolon, fetch_rate_table, list_rate_tables


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves `server.files` by name, and notes what is asked for."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(unquote(self.path))
            content = server.files.get(unquote(self.path).rpartition("/")[2])
            fault = server.faults and server.faults.pop()
            self.send_response(fault or (404 if content is None else 200))
            self.end_headers()
            self.wfile.write(content or b"")

        def log_message(self, *args):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.asked, server.faults = {}, [], []
        monkeypatch.setenv("NETSURV_SK_BASE_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("NETSURV_SK_DATA", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def mirror(server):
    paths = [shared(name) for name in FILES if name.startswith("juliasurv/")]
    server.files = {path.name: path.read_bytes() for path in paths}
    return server


def test_the_offer():
    """The list has the 52 pinned tables and the 4 bundled; an unclear name is refused."""
    offer = list_rate_tables()
    assert offer["bundled"].value_counts().to_dict() == {False: 52, True: 4}
    with pytest.raises(ValueError, match="FRACNP.*FRATNP"):
        fetch_rate_table("France", download=False)


def test_a_file_is_downloaded_once_from_its_pinned_commit(mirror):
    """The one request is for the commit and path in external_data.tsv."""
    pinned = FILES["juliasurv/ccolon.csv"]
    first = fetch_ccolon()
    assert fetch_ccolon().equals(first)
    assert mirror.asked == [f"/{pinned['repository']}/{pinned['commit']}/{pinned['path']}"]
    assert first.iloc[0, :3].tolist() == pytest.approx([10, 0, 57])


def test_the_french_table_is_per_day(mirror):
    """The hazard is the file's daily value times the days of a year."""
    assert fetch_rate_table("survexp.fr").hazard(0, 1977, sex="f") == 3.0173237077615657e-5 * YEAR


def test_nobody_is_immortal(mirror):
    """Belgium's empty war years and oldest ages are filled; other rates are the file's."""
    with pytest.warns(RateTableWarning, match="1914, 1915, 1916, 1917, 1918"):
        table = fetch_rate_table("belgium")
    assert table.hazard(0, 1841, sex="male") == 0.186518
    assert table.hazard(60, 1916, sex="male") == table.hazard(60, 1913, sex="male")
    assert (table.to_frame().query("age >= 50")["rate"] > 0).all()
    assert (table.life(110, np.arange(1841, 2030), sex="female").mean() < 20).all()


def test_several_countries_form_one_table(mirror):
    """A country in the joined table has the hazard that it has alone."""
    with quiet():
        both, one = fetch_rate_table(["SVN", "Belgium"]), fetch_rate_table("SVN")
    assert both.hazard(70, 2000, sex="m", country="SVN") == one.hazard(70, 2000, sex="m")


def test_a_wrong_checksum_is_refused_and_nothing_is_kept(server, tmp_path):
    """A server that sends other content leaves the cache empty."""
    server.files["ccolon.csv"] = b"time\n1\n"
    with pytest.raises(OSError, match="wrong checksum"):
        fetch_ccolon()
    assert not list(tmp_path.iterdir())


def test_offline_the_error_gives_the_address_and_the_place(tmp_path, monkeypatch):
    """With a closed port, the message says how to download the file by hand."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        base = f"http://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(
            OSError, match=f"Download {base}/.*ITA.Italy%20.csv and save it as {tmp_path}"
        ):
            fetch_rate_table("Italy", data_home=tmp_path, base_url=base)


@pytest.fixture
def small(server, monkeypatch):
    """A file that the server has, fetched without pauses."""
    monkeypatch.setattr(_fetch, "PAUSES", (0, 0, 0))
    server.files["a.csv"] = b"a"
    item = _fetch.Download("a.csv", hashlib.sha256(b"a").hexdigest())
    return lambda home=None, base=None: _fetch.fetch(item, home, base, download=True)


def test_a_passing_fault_is_waited_out(server, small):
    """The statuses 503 and 429 are retried, four tries in all for each call."""
    server.faults = [503] * 4
    with pytest.raises(OSError, match=r"could not be downloaded \(503\)"):
        small()
    server.faults = [503, 429]
    assert small().read_bytes() == b"a"
    assert len(server.asked) == 7


def test_each_fault_is_named(small, tmp_path):
    """A bad address and an unusable cache folder each get their own message."""
    with pytest.raises(ValueError, match="'127.0.0.1/files' is not a web address"):
        small(base="127.0.0.1/files")
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="The cache folder .* cannot be used"):
        small(home=tmp_path / "file" / "cache")


def test_a_cached_file_is_as_readable_as_any_other(small, tmp_path):
    """Its mode equals that of a file which Python itself creates."""
    (tmp_path / "other").touch()
    assert small().stat().st_mode == (tmp_path / "other").stat().st_mode
