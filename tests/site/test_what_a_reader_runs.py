"""What the site invites a reader to do: improve the project's model, and type its commands."""

import json
import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib
import numpy as np

import mlkedft as mk
from mlkedft.cli import build_parser, main

CHECKOUT = Path(__file__).parents[2]
COMMANDS = (CHECKOUT / "docs/command-line.md").read_text("utf-8")


def test_the_first_project_runs_to_its_end_with_a_better_model(capsys):
    matplotlib.use("Agg")
    better, names = mk.pretrained_functional("links"), {}
    cells = json.loads((CHECKOUT / "nbs/20_your_own.ipynb").read_text("utf-8"))["cells"]
    sources = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    # The student's own `train` takes the place of the chapter's.
    code = "\n".join(sources).replace("def train(", "def unused(")
    names["train"] = lambda *_, **__: better
    with warnings.catch_warnings(action="ignore"):
        exec(code, names)
    assert names["mended"] is better
    assert names["level"] == 3
    assert "FAIL" not in capsys.readouterr().out


def test_every_example_of_the_command_line_parses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"^mlkedft (.+)", COMMANDS, re.MULTILINE)
    assert examples
    for example in examples:
        build_parser().parse_args(shlex.split(example, comments=True))


def test_the_example_with_units_finds_the_levels_of_a_harmonic_well(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    script, table, command = re.search(r'python -c "(.+)" > (\S+)\nmlkedft (.+)', COMMANDS).groups()
    Path(table).write_bytes(subprocess.check_output([sys.executable, "-c", script]))
    assert main([*command.split(), "--json"]) == 0
    (result,) = json.loads(capsys.readouterr().out)["results"]
    frequency = np.sqrt(4 / 27.211386 * 0.529177**2)  # of 2 eV/Å² times x²
    np.testing.assert_allclose(result["energy"], (0.5 + 1.5) * frequency, rtol=1e-3)
