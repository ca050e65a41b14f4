"""Files that only save time: common results and checkpoints."""

import hashlib
import shutil
import types

import pytest

from hoqst_hpc.store import files
from hoqst_hpc.store.checkpoints import CheckpointFolder
from hoqst_hpc.store.common import CommonFolder


@pytest.mark.parametrize(
    ("free", "kept"), [(2**31, [True, True]), (2**29, [False, True]), (2**19, [False, False])]
)
def test_they_leave_room_for_the_results(tmp_path, monkeypatch, free, kept):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: types.SimpleNamespace(free=free))
    (store := tmp_path / "s.zarr").mkdir()
    folders, content = (CommonFolder(store), CheckpointFolder(store)), bytes(1000)
    for folder in folders:
        folder.write("key", content)
    assert [folder.read("key") == content for folder in folders] == kept
    assert [folder.path.exists() for folder in folders] == kept


def test_a_common_result_holds_for_its_own_key_and_version(tmp_path, monkeypatch):
    folder = CommonFolder(tmp_path / "s.zarr")
    folder.path.mkdir()
    content = hashlib.blake2b(b"1.2 one result", digest_size=32).digest() + b"result"
    for key in ("one", "other"):
        (folder.path / f"{key}.job").write_bytes(content)
    monkeypatch.setattr(files, "version_of", lambda package: "1.2")
    assert (folder.read("one"), folder.read("other")) == (b"result", None)
    monkeypatch.setattr(files, "version_of", lambda package: "1.3")
    assert folder.read("one") is None
