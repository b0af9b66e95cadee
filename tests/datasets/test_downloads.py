"""Downloading, from a server on loopback."""

import gzip
import hashlib
import http.server
import threading

import pytest

from wavets import WavetsError, datasets
from wavets.datasets import downloads

ARCHIVE = gzip.compress(b"data" * 100)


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
    monkeypatch.setattr(downloads, "RETRY_WAIT_SECONDS", (0, 0))
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def source(server, name, *answers, **facts):
    server.answers = list(answers)
    return downloads.Source(name, f"http://127.0.0.1:{server.server_port}/{name}", **facts)


@pytest.mark.parametrize(
    "name, bad, good, facts",
    [
        ("a.csv", b"date", b"data", {"sha256": hashlib.sha256(b"data").hexdigest()}),
        ("a.csv", b"<!DOCTYPE html><p>Sign in", b"data", {}),
        ("a.csv", b"", b"data", {}),
        ("a.txt", b"Try later", b"RecordID,y", {"opening": b"RecordID"}),
        ("a.tar.gz", ARCHIVE[:-5], ARCHIVE, {}),
        ("a.zip", b"PK\x03\x04cut", b"PK\x05\x06" + bytes(18), {}),
        ("afdb/100.qrs", b"\x05\x04", b"\x05\x04\0\0", {}),
        ("afdb/100.hea", b"Try later", b"100 0 250\n", {}),
    ],
    ids=range(8),
)
def test_only_a_good_download_is_kept(server, tmp_path, name, bad, good, facts):
    wanted = source(server, name, bad, good, **facts)
    with pytest.raises(WavetsError, match="was not kept"):
        downloads.fetch(wanted)
    assert not [file for file in tmp_path.rglob("*") if file.is_file()]
    assert downloads.fetch(wanted).read_bytes() == good
    assert downloads.fetch(wanted).read_bytes() == good  # the server has no answer left


def test_bad_file_in_the_cache_is_replaced(server, tmp_path):
    (tmp_path / "a.gz").write_bytes(b"<html>")
    (tmp_path / "a.gz.sha256").write_text(hashlib.sha256(b"<html>").hexdigest())
    wanted = source(server, "a.gz", ARCHIVE)
    assert downloads.fetch(wanted).read_bytes() == downloads.fetch(wanted).read_bytes() == ARCHIVE


def test_offline_never_connects(server, tmp_path, monkeypatch):
    wanted = source(server, "a.csv", b"data", b"data")
    downloads.fetch(wanted).write_text("changed")
    monkeypatch.setenv("WAVETS_OFFLINE", "1")
    with pytest.raises(WavetsError, match=r"WAVETS_OFFLINE is set.*wrong checksum"):
        downloads.fetch(wanted)
    assert len(server.answers) == 1 and (tmp_path / "a.csv").read_text() == "changed"


def test_passing_faults_are_tried_again(server):
    assert downloads.fetch(source(server, "a", 503, (b"da", 4), b"data")).read_text() == "data"
    with pytest.raises(WavetsError, match="HTTP 503"):
        downloads.fetch(source(server, "b", 503, 503, 503))
    with pytest.raises(WavetsError, match=r"HTTP 404.* Get http://127.0.0.1.*/c and save it as"):
        downloads.fetch(source(server, "c", 404, b"data"))


def test_offline_message_names_the_file(tmp_path, monkeypatch):
    monkeypatch.setenv("WAVETS_CACHE", str(tmp_path))
    with pytest.raises(WavetsError, match=r"ETTh1\.csv and save it as"):
        datasets.load("ett")
