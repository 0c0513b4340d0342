"""The remine's cache, when its folder is not as it should be."""

import re
import shutil

import pytest

from qarma.core.base.cache import Cache, CacheError, CacheUnwritable, remove_cache


def test_a_deleted_folder_asks_for_the_work_again_and_needs_no_tidying(tmp_path):
    cache = Cache(folder := tmp_path / "cache")
    key = cache.write(None, [b"counts"])
    shutil.rmtree(folder)
    assert not cache.has(key)
    for use in (lambda: cache.read(key), lambda: cache.write(key, [b"counts"])):
        with pytest.raises(CacheError, match=re.escape(str(folder))) as refusal:
            use()
        assert "Errno" not in str(refusal.value)
    cache.sweep()
    cache.remove()


def test_a_file_in_the_folders_place_is_named(tmp_path):
    cache = Cache(folder := tmp_path / "cache")
    folder.rmdir()
    folder.touch()
    for use in (lambda: Cache(folder), lambda: cache.write(None, [b"counts"])):
        with pytest.raises(CacheUnwritable, match=f"cache folder {re.escape(str(folder))}: "):
            use()
    cache.sweep()


def test_a_folder_that_is_a_link_can_be_cleared(tmp_path):
    (tmp_path / "other disk").mkdir()
    (folder := tmp_path / "cache").symlink_to("other disk")
    key = Cache(folder).write(None, [b"counts"])
    remove_cache(folder)
    assert folder.is_symlink() and not Cache(folder).has(key)
