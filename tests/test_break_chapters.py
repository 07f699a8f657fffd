"""The check of the chapters counts assertions, and nothing else."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

CHAPTER = """
def checked(): return 2.0
assert checked() == 2

def checked_after_a_crash(): return 2.0
assert 1 / checked_after_a_crash() == 0.5

def crashes(): return 2.0
{2.0: "found"}[crashes()]

def hangs(): return 2.0
while not hangs(): pass

def trips_a_library(): return 2.0
exec(compile(f"assert {trips_a_library()} == 2", "library.py", "exec"))

def drawn(): pass
drawn()

def never_drawn(): pass
"""


def check(code, folder):
    cells = [{"cell_type": "code", "source": [code]}]
    (folder / "one.ipynb").write_text(json.dumps({"cells": cells}))
    command = [sys.executable, Path(__file__).with_name("break_chapters.py"), folder / "one.ipynb"]
    return subprocess.run(command, capture_output=True, text=True, check=False, timeout=300)


@pytest.mark.slow
def test_neither_a_crash_nor_a_timeout_counts_as_a_check(tmp_path):
    done = check(CHAPTER, tmp_path)
    assert done.returncode == 1
    assert "does not check crashes, hangs, trips_a_library, never_drawn\n" in done.stdout
    assert "hangs: no assertion fails (zero: timeout" in done.stdout


@pytest.mark.slow
def test_a_chapter_that_fails_by_itself_is_no_success(tmp_path):
    done = check("def two(): return 2\nassert two() == 3, 'as it stands'", tmp_path)
    assert done.returncode == 1
    assert "AssertionError: as it stands" in done.stderr
