"""The settings file, and `mlkedft reproduce` with its outputs."""

import configparser
import json
import re
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path

import pytest

from mlkedft.cli import main
from mlkedft.study.paper.reproduce import FIGURES
from mlkedft.study.settings import Settings, read_settings

SETTINGS = Path(__file__).parents[1] / "settings.ini"


def test_the_settings_file_lists_every_default_with_a_comment():
    assert read_settings(SETTINGS) == Settings()
    parser = configparser.ConfigParser()
    parser.read(SETTINGS, encoding="utf-8")
    listed = {name: set(parser[name]) for name in parser.sections()}
    assert listed == {name: set(keys) for name, keys in asdict(Settings()).items()}
    lines = SETTINGS.read_text("utf-8").splitlines()
    assert all(above.startswith("#") for above, line in pairwise(lines) if re.match(r"\w+ =", line))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_changes_only_its_keys(encoding, tmp_path):
    path = tmp_path / "mine.ini"
    path.write_bytes("# Müller\r\n[Data]\r\nN_Test: 7 ; few\r\n".encode(encoding))
    settings = read_settings(path)
    assert (settings.data.n_test, settings.data.n_expanded, settings.table) == (
        7,
        5000,
        Settings().table,
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[data]\nn_tests = 5", r"\[data\] unknown key 'n_tests'. Did you mean n_test"),
        ("[date]", "unknown section 'date'"),
        ("[DEFAULT]\nseed = 1", "unknown section"),
        ("n_test = 5", "no section"),
        ("[data]\nn_test = 1\nn_test = 2", "n_test"),
        ("[data]\nn_test = many", "n_test must be a whole number.*many"),
        ("[data]\nn_test =", "n_test"),
        ("[data]\nn_test = 99999999", "n_test.*limit"),
        ("[data]\ntest_seed = -1", "test_seed"),
        ("[data]\ntest_seed = 0", "must differ"),
        ("[data]\npublished_first = maybe", "published_first must be yes or no"),
        ("[search]\nstep = nan", "step"),
        ("[search]\nn_neighbors = 101", "n_neighbors.*main_size"),
        ("[narrow]\ndepth = 10, 1", r"\[narrow\] depth"),
        ("[narrow]\nwidth = 0,03 0,1", r"\[narrow\] width"),
        ("[grid]\nn_points = 2", "n_points"),
        ("[table]\nrows = 1 100 1e-14", "rows"),
        ("[table]\nrows = 2 100 1e-14 50", "needs a row with N = 1"),
        ("[scan]\nneighbors =", "neighbors"),
    ],
)
def test_bad_settings_are_named(text, message, tmp_path):
    (tmp_path / "bad.ini").write_text(text)
    with pytest.raises(ValueError, match=f"bad.ini.*{message}"):
        read_settings(tmp_path / "bad.ini")


def reproduce(folder, settings=""):
    (folder / "mine.ini").write_text(settings)
    arguments = ["--quick", "--settings", str(folder / "mine.ini"), "--out", str(folder / "out")]
    assert main(["reproduce", *arguments]) == 0
    text = (folder / "out/results.json").read_text()
    return json.loads(text, parse_constant=pytest.fail), (folder / "out/report.html").read_text(
        "utf-8"
    )


def test_quick_run(tmp_path, capsys):
    results, page = reproduce(tmp_path)
    printed = capsys.readouterr()
    assert "0.15 / 0.24 / 3.2" in printed.out
    assert "[1/" in printed.err
    rows = results["table_one"]["rows"]
    assert len(rows) == 10
    assert all(0.5 < row["given"]["errors"]["mean"] / row["paper"][0] < 2 for row in rows)
    assert results["settings"]["data"]["n_test"] == 100
    assert "numpy" in results["versions"]
    figures = {path.stem for path in (tmp_path / "out").glob("*.png")}
    assert figures == set(FIGURES)
    assert re.findall(r'(?:src|href)="(data:image/png|[^#])', page) == ["data:image/png"] * len(
        figures
    )
    assert page.count("<figure>") == page.count("<figcaption>")


def test_other_settings_are_computed_and_their_differences_stated(tmp_path):
    results, page = reproduce(
        tmp_path,
        "[grid]\nn_points = 120\n[narrow]\ndepth = 1, 30\n[data]\npublished_first = no\n"
        "[table]\nrows = 1 40 1e-10 30\nmain_size = 40\n[scan]\nneighbors = 20\n"
        "[beyond]\nenabled = no",
    )
    assert results["baselines"]["mean_kinetic_energy"] > 6
    assert any(note.startswith("Mean T for N = 1") for note in results["differences"])
    assert "Where we differ" in page
    assert "not the defaults" in page


def test_an_unusable_output_folder_fails_before_the_work(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["reproduce", "--out", str(tmp_path / "file")]) != 0
    assert "[1/" not in capsys.readouterr().err
