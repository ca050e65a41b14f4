import contextlib
import errno
import json
import subprocess
import sys

import pytest

from hoqst_hpc.errors import InputError, RunError
from hoqst_hpc.store import lock
from hoqst_hpc.store.claim import claimed

HOLDER = """
import socket, sys, pathlib
from hoqst_hpc.store import claim, lock
lock.BEAT_SECONDS = 0.02
if sys.argv[2]:
    socket.gethostname = lambda: sys.argv[2]
with claim.claimed(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def quick_beats(monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.02)


@contextlib.contextmanager
def other_driver(path, host=""):
    command = [sys.executable, "-c", HOLDER, str(path), host]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"held\n"
            yield process
        finally:
            process.kill()


def without_file_locks(*arguments):
    raise OSError(errno.ENOLCK, "No locks available")


@pytest.mark.parametrize(("host", "locks"), [("", True), ("node7", True), ("", False)])
def test_a_live_driver_blocks_and_a_killed_one_does_not(tmp_path, monkeypatch, host, locks):
    path = tmp_path / "s.zarr"
    if not locks:
        monkeypatch.setattr(lock.fcntl, "lockf", without_file_locks)
    with other_driver(path, host) as process:
        refusal = f"another run .process {process.pid} on {host}"
        with pytest.raises(InputError, match=refusal), claimed(path):
            pass
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.2)
    with claimed(path) as claim:
        claim.lock.check()
    assert list(tmp_path.iterdir()) == []


def test_one_process_cannot_hold_a_store_twice_even_through_a_link(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "s.zarr")
    with claimed(tmp_path / "s.zarr") as claim:
        with pytest.raises(InputError, match="another run"), claimed(tmp_path / "link"):
            pass
        claim.lock.check()


def test_a_driver_that_was_taken_over_stops_and_leaves_the_new_lock(tmp_path):
    file = tmp_path / ".s.zarr.hoqst" / "lock"
    with claimed(tmp_path / "s.zarr") as claim:
        file.unlink()
        file.write_text(json.dumps({"host": "node7", "pid": 1}))
        with pytest.raises(RunError, match="lost its lock"):
            claim.lock.check()
    assert "node7" in file.read_text()


def test_an_empty_lock_file_does_not_block(tmp_path):
    (tmp_path / ".s.zarr.hoqst").mkdir()
    (tmp_path / ".s.zarr.hoqst" / "lock").touch()
    with claimed(tmp_path / "s.zarr") as claim:
        assert claim.lock.is_held
