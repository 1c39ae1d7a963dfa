"""A replaced file is always whole, whoever else writes it and whenever a writer is killed."""

import resource
import subprocess
import sys

import pytest

from tickdex.common import atomic_write
from tickdex.common.atomic_write import replace_file

SIZE = 200_000


def python(code, path):
    """Another process. It loads only this one file of the package, to start quickly."""
    start = f"from pathlib import Path; import os, runpy; path = Path({str(path)!r})\n"
    load = f"globals().update(runpy.run_path({atomic_write.__file__!r}))\n"
    return subprocess.Popen([sys.executable, "-S", "-c", start + load + code])


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_it_makes_the_folder_and_leaves_only_the_file(tmp_path):
    path = tmp_path / "a" / "b" / "file"
    replace_file(path, b"old")
    replace_file(path, "né\n")
    assert (path.read_bytes(), names(path.parent)) == (b"n\xc3\xa9\n", ["file"])


def test_processes_that_write_at_once_never_mix(tmp_path):
    path = tmp_path / "file"
    replace_file(path, b"a" * SIZE)
    writers = [python(f"for _ in range(100): replace_file(path, b'{c}' * {SIZE})", path) for c in "abc"]
    seen = set()
    while any(writer.poll() is None for writer in writers):
        seen.add(path.read_bytes())
    assert [writer.returncode for writer in writers] == [0, 0, 0]
    assert seen <= {letter * SIZE for letter in (b"a", b"b", b"c")}
    assert names(tmp_path) == ["file"]


def test_kills_leave_one_hidden_file_at_most_and_the_next_writer_removes_it(tmp_path):
    (tmp_path / ".theirs.partial").touch()
    for number in range(3):
        die_before_renaming = "Path.replace = lambda *_: os._exit(9)\nreplace_file(path, 'new')"
        assert python(die_before_renaming, tmp_path / f"file{number}").wait() == 9
        assert len(names(tmp_path)) == 1 + 1
    replace_file(tmp_path / "file", "new")
    assert names(tmp_path) == [".theirs.partial", "file"]


def test_a_writer_whose_hidden_file_is_removed_starts_again(tmp_path):
    code = """
rename = Path.replace
def interrupted(*paths):
    Path.replace = rename
    remove_partials(path.parent)
    rename(*paths)
Path.replace = interrupted
replace_file(path, 'new')
"""
    assert python(code, tmp_path / "file").wait() == 0
    assert ((tmp_path / "file").read_text(), names(tmp_path)) == ("new", ["file"])


def test_a_failed_write_keeps_the_old_file(tmp_path):
    replace_file(tmp_path / "file", "old")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (SIZE // 2, usual[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            replace_file(tmp_path / "file", b"a" * SIZE)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert ((tmp_path / "file").read_text(), names(tmp_path)) == ("old", ["file"])
