"""Files in the authors' layout, made up here and served from this machine."""

import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import stdm
from stdm import InputError
from stdm.data.readers import paper_files


def content(file, offset):
    columns = [*file.fields.values()]
    rows = [f'"","lat","lon","lev","date","day","month","year",{",".join(columns)},"Var_other"']
    for year in (1983, 1984, 1995, 1996):
        for month, lat, lon in (
            (m, a, o) for m in range(1, 13) for a in (-45, 45) for o in (-90, 90)
        ):
            values = ",".join(str(offset + n + month / 100) for n in range(len(columns)))
            rows.append(
                f'"{len(rows)}",{lat},{lon},50,"{year}-{month}-1",0,{month},{year},{values},NA'
            )
    return "\n".join(rows).encode()


@pytest.fixture
def server(monkeypatch, tmp_path):
    files = {
        name: content(file, 10 * n) for n, (name, file) in enumerate(paper_files.FILES.items())
    }
    for name, file in paper_files.FILES.items():
        monkeypatch.setitem(
            paper_files.FILES, name, file._replace(blob_id=paper_files.blob_id(files[name]))
        )

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = files[self.path[1:]]
            host.requests.append(self.path)
            fault = host.fault if "radflux" in self.path else None
            if fault == "missing":
                return self.send_error(404)
            time.sleep(fault == "silent")
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(
                {"cut": body[:100], "altered": body.replace(b"1", b"2")}.get(fault, body)
            )

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as host:
        host.requests, host.fault, host.files = [], None, files
        threading.Thread(target=host.serve_forever, args=(0.02,), daemon=True).start()
        monkeypatch.setenv("STDM_PAPER_URL", f"http://127.0.0.1:{host.server_port}")
        monkeypatch.setenv("STDM_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield host
        host.shutdown()


pytestmark = pytest.mark.filterwarnings("ignore:.*absent months")


def test_a_blob_id_is_gits():
    assert paper_files.blob_id(b"hello\n") == "ce013625030ba8dba906f756967f9e9ca394464a"


def test_the_three_fields_are_downloaded_once(server, tmp_path):
    for _ in range(2):
        fields = stdm.open_fields("paper")
    assert len(server.requests) == 3 and fields.sizes["time"] == 144
    assert {name: field[0, 0, 0] for name, field in fields.items()} == {
        "AOD": 0.01,
        "LWR": 10.01,
        "T50": 20.01,
    }
    second = stdm.open_fields("paper", ["AOD", "SWTNT", "TS"])
    assert len(server.requests) == 4 and second.to_dataarray()[:, 0, 0, 0].values.tolist() == [
        0.01,
        11.01,
        30.01,
    ]

    next(tmp_path.glob("cache/paper/TOT*")).write_text("spoilt")
    assert stdm.open_fields("paper").equals(fields) and len(server.requests) == 5


def test_a_folder_of_the_files_needs_no_network(server, tmp_path):
    for name, body in server.files.items():
        (tmp_path / name).write_bytes(body)
    assert list(stdm.open_fields(tmp_path)) == ["AOD", "LWR", "T50"] and not server.requests
    (tmp_path / "TOTEXTTAUall_48x24.csv").unlink()
    with pytest.raises(InputError, match="lacks 'TOTEXTTAUall_48x24.csv'"):
        stdm.open_fields(tmp_path)


@pytest.mark.parametrize("fault", ["missing", "cut", "altered", "silent"])
def test_a_failed_download_leaves_no_bad_file_and_says_what_to_fetch(
    server, tmp_path, monkeypatch, fault
):
    server.fault = fault
    if fault == "silent":
        monkeypatch.setattr(paper_files, "TIMEOUT_SECONDS", 0.5)
    with pytest.raises(InputError, match=r"(?s)by hand.*radflux_48x24.csv.*50mb_48x24.csv"):
        stdm.open_fields("paper")
    assert [path.name for path in tmp_path.glob("cache/paper/*")] == ["TOTEXTTAUall_48x24.csv"]
