"""The stored form of stage values, and folders that appear whole."""

import numpy as np
import pytest

from tdg.errors import InputError, Note
from tdg.store import runs
from tdg.store.cache import Cache
from tdg.system import codec, folders


def test_values_survive_the_codec():
    arrays = [
        np.arange(6, dtype=np.int8).reshape(2, 3).T,
        np.empty((0, 3)),
        np.array([True, False]),
        np.arange(2_200_000, dtype=np.float32),  # more than one part
    ]
    plain = {"note": Note("東京", True), 3: (None, float("inf"), np.float64(0.1))}
    *restored, rest = codec.decode(codec.encode([*arrays, plain]))
    assert rest == plain
    for before, after in zip(arrays, restored, strict=True):
        np.testing.assert_array_equal(after, before, strict=True)


def test_the_codec_builds_only_tdg_values():
    with pytest.raises(ValueError, match="not a tdg value"):
        codec.decode(codec.encode(pytest.mark.skip.mark))


def test_a_hit_needs_every_shard(tmp_path):
    cache = Cache.at(str(tmp_path))
    shard = codec.put(cache.objects, np.ones(3))
    cache.put("key", "ingest", {"rows": shard})
    assert cache.get("key").value.load() == {"rows": shard}
    (tmp_path / shard.uri).write_bytes(b"")
    assert cache.get("key") is None


def test_a_folder_filled_in_place_is_unfinished_until_its_manifest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # like a bucket, the working folder cannot be renamed into place
    with pytest.raises(FileExistsError):
        folders.write_folder(str(tmp_path), {"a": b"1", "a/b": b"", "z": b""}, replace=False)
    with pytest.raises(InputError, match="never finished"):
        runs.open_run(tmp_path)
    runs.write_run(str(tmp_path), {"b": b"2"}, runs.manifest_head())
    assert runs.open_run(tmp_path).read("b") == b"2"
    assert {path.name for path in tmp_path.iterdir()} == {"b", "manifest.json"}
