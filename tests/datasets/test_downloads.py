"""Downloading, from a server on loopback."""

import hashlib
import http.server
import threading
import time

import pytest

from wavets import WavetsError, datasets
from wavets.datasets import benchmarks, downloads

SHA256 = hashlib.sha256(b"data").hexdigest()


class Handler(http.server.BaseHTTPRequestHandler):
    """Gives the server's next answer: a status, a body, or a body with a length it lacks."""

    def do_GET(self):
        answer = self.server.answers.pop(0)
        if isinstance(answer, int):
            self.send_error(answer)
            return
        body, length = answer if isinstance(answer, tuple) else (answer, len(answer))
        self.send_response(200)
        self.send_header("Content-Length", str(length))
        self.end_headers()
        self.wfile.write(body)


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("WAVETS_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("WAVETS_OFFLINE")
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def source(server, name, *answers, **facts):
    server.answers = list(answers)
    return downloads.Source(name, f"http://127.0.0.1:{server.server_port}/{name}", **facts)


def test_only_a_download_with_the_right_checksum_is_kept(server, tmp_path):
    wanted = source(server, "a.csv", *[b"date"] * 5, b"data", sha256=SHA256)
    with pytest.raises(WavetsError, match="does not match the known hash"):
        downloads.fetch(wanted)
    assert not [file for file in tmp_path.rglob("*") if file.is_file()]
    assert downloads.fetch(wanted).read_bytes() == b"data"
    assert downloads.fetch(wanted).read_bytes() == b"data"  # the server has no answer left


def test_bad_file_in_the_cache_is_replaced(server, tmp_path):
    (tmp_path / "a.csv").write_bytes(b"<html>")
    wanted = source(server, "a.csv", b"data", sha256=SHA256)
    assert downloads.fetch(wanted).read_bytes() == downloads.fetch(wanted).read_bytes() == b"data"


def test_offline_never_connects(server, tmp_path, monkeypatch):
    wanted = source(server, "a.csv", b"data", b"data", sha256=SHA256)
    file = downloads.fetch(wanted)
    monkeypatch.setenv("WAVETS_OFFLINE", "1")
    assert downloads.fetch(wanted) == file
    file.write_text("changed")
    with pytest.raises(WavetsError, match=r"WAVETS_OFFLINE is set.*wrong checksum"):
        downloads.fetch(wanted)
    assert len(server.answers) == 1 and (tmp_path / "a.csv").read_text() == "changed"


def test_faults_are_tried_again(server):
    assert downloads.fetch(source(server, "x/a", 503, (b"da", 4), b"data")).read_text() == "data"
    with pytest.raises(WavetsError, match="503 Server Error"):
        downloads.fetch(source(server, "b", *[503] * 5))
    with pytest.raises(WavetsError, match=r"404 .* Get http://127.0.0.1.*/c and save it as"):
        downloads.fetch(source(server, "c", *[404] * 5))


def test_offline_message_names_the_file(server, monkeypatch):
    monkeypatch.setattr(benchmarks, "ETTH1", source(server, "ETTh1.csv"))
    monkeypatch.setenv("WAVETS_OFFLINE", "1")
    with pytest.raises(WavetsError, match=r"ETTh1\.csv and save it as"):
        datasets.load("ett")
