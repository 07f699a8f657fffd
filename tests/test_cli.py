"""The command line: its answers, its files, and how it fails."""

import contextlib
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mlkedft as mk
from mlkedft.cli import MODELS, build_parser, main
from mlkedft.commands.options import NAMED_MODELS
from mlkedft.commands.output import Findings, json_pieces

COMMANDS = ("solve", "generate", "train", "predict", "minimize", "reproduce")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    x = np.linspace(-4, 4, 401)
    np.savetxt(folder / "well.csv", np.column_stack([x, x**2 / 2]), delimiter=",", header="x,v")
    (folder / "holes.csv").write_text("x,v\n0,1.5\n0.5,\n1,2.5\n1.5,0\n")
    with contextlib.chdir(folder):
        assert main(shlex.split("generate --count 80 -n 2 --seed 1 --out data.npz")) == 0
        assert main(shlex.split("generate --count 3 -n 2 --seed 2 --out test.npz")) == 0
    return folder


@pytest.fixture
def mlkedft(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def call(line, status=0):
        capsys.readouterr()
        returned = main(shlex.split(line))
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return json.loads(printed.out) if "--json" in line else printed

    return call


def test_solve_gives_the_oscillator_levels_and_keeps_the_users_x(mlkedft):
    (found,) = mlkedft("solve well.csv -n 2 --json --out exact.csv --plot exact.png")["results"]
    assert_allclose(found["eigenvalues"], [0.5, 1.5], atol=1e-4)  # the walls are 4 widths away
    density, grid = mk.read_density("exact.csv")
    assert grid == mk.Grid(401, 8, -4)
    assert_array_equal(density, found["density"])
    assert_array_equal(mk.read_potential("exact.csv")[0], mk.read_potential("well.csv")[0])
    assert Path("exact.png").read_bytes().startswith(b"\x89PNG")
    assert f"{found['energy']:.6f}" in mlkedft("solve well.csv -n 2").out


def test_generate_draws_what_the_library_draws(mlkedft):
    summary = mlkedft(
        "generate --family expanded --count 4 --seed 7 --n-points 99 --out e.csv --json"
    )
    assert summary["n_potentials"] == 4
    expected = mk.GaussianDips.expanded().sample(4, seed=7, grid=mk.Grid(99))
    assert_array_equal(mk.read_potential("e.csv")[0], expected)


def test_a_long_table_is_cut_but_json_is_whole(mlkedft):
    assert "and 60 more" in mlkedft("solve data.npz").out
    found = mlkedft("solve data.npz --json --out all.json")
    assert (found["n_particles"], len(found["results"])) == (2, 80)
    assert json.loads(Path("all.json").read_text()) == found


@pytest.mark.parametrize("kind", [kind for kind in MODELS if kind not in ("density-map", "xc")])
def test_each_functional_trains_predicts_and_minimizes(mlkedft, kind):
    trained = mlkedft(f"train data.npz --model {kind} --test test.npz --out m.npz --json")
    predicted = mlkedft("predict test.npz --model m.npz --json --out t.csv")
    assert (
        predicted["mean_kinetic_energy_error_kcal"] == trained["mean_kinetic_energy_error_kcal"] < 1
    )
    test = mk.load("test.npz")
    assert_array_equal(
        np.loadtxt("t.csv", delimiter=",", skiprows=1, usecols=0),
        mk.load("m.npz").predict(test.density),
    )
    found = mlkedft("minimize test.npz --model m.npz --json --out found.npz")
    assert found["n_converged"] == 3
    assert [row["exact_energy"] for row in found["results"]] == test.energy.tolist()
    assert_allclose(mk.load("found.npz").energy, test.energy, rtol=0, atol=3 / mk.HARTREE_TO_KCAL)


def test_the_first_example_of_the_manual_runs(mlkedft, tmp_path, monkeypatch):
    manual = Path(__file__).parents[1] / "docs" / "command-line.md"
    example = manual.read_text(encoding="utf-8").split("```")[1]
    monkeypatch.chdir(tmp_path)
    for line in example.splitlines()[1:]:
        printed = mlkedft(line.removeprefix("mlkedft "))
    assert "converged: 5" in printed.out


def test_a_kernel_model_with_few_densities_is_searched_for_its_own_n_alone(mlkedft):
    mlkedft("generate --count 20 --seed 3 --out few.npz")
    mlkedft("train few.npz --model kernel --length-scale 30 --ridge 1e-8 --out few_model.npz")
    found = mlkedft("minimize few.npz --model few_model.npz --max-iterations 2 --json", status=1)
    assert [row["n_iterations"] for row in found["results"]] == [2] * 20
    assert "trained for N = 1" in mlkedft("minimize test.npz --model few_model.npz", status=2).err


def test_json_stays_valid_when_an_energy_is_not_finite():
    findings = Findings("", mk.Grid(), {"mean": np.nan}, {"energy": np.array([1.0, -np.inf])})
    found = json.loads("".join(json_pieces(findings)))
    assert (found["mean"], found["results"]) == (None, [{"energy": 1.0}, {"energy": None}])


def test_a_density_map_predicts_densities(mlkedft):
    mlkedft("train data.npz --model density-map --out map.npz")
    mlkedft("predict test.npz --model map.npz --out n.csv")
    assert_allclose(mk.read_density("n.csv")[0], mk.load("test.npz").density, atol=0.01)
    assert "needs no search" in mlkedft("minimize test.npz --model map.npz", status=2).err


@pytest.mark.parametrize("kind", ["kernel", "kernel-cv", "pauli"])
def test_train_takes_several_files_and_fixed_settings(mlkedft, kind):
    found = mlkedft(
        f"train data.npz test.npz --model {kind} --length-scale 30 --ridge 1e-9 --out m.npz --json"
    )
    assert found["n_training_densities"] == 83
    assert (found["length_scale"], found["ridge"]) == pytest.approx((30, 1e-9), rel=1e-12, abs=0)


def test_minimize_uses_the_pretrained_model_and_gives_a_verdict(mlkedft):
    printed = mlkedft("minimize test.npz --plot found.svg").out
    assert all(words in printed for words in ("pretrained", "exact E", "reliable: 3", "Trust it"))
    assert b"<svg" in Path("found.svg").read_bytes()
    assert "cannot judge" in mlkedft("minimize well.csv --model local").out


def test_an_unconverged_search_fails_after_writing_its_result(mlkedft):
    printed = mlkedft("minimize test.npz --max-iterations 1 --out stopped.npz", status=1)
    assert printed.err.startswith("mlkedft: error: 3 of 3 searches (first: row 0) did not")
    assert "larger --max-iterations" in printed.err
    assert printed.err.count("\n") == 1
    assert "Do not trust" in printed.out
    assert not mk.load("stopped.npz").converged.any()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: COMMAND"),
        ("solve", "required: POTENTIAL"),
        ("solve missing.csv", "missing.csv: No such file"),
        ("solve .", "Is a directory"),
        ("solve holes.csv", "holes.csv: line 3, column 2: a value is missing"),
        ("solve well.csv -n 0", "n_particles"),
        ("solve well.csv -n 1.5", "invalid int value"),
        ("solve well.csv --out result.xlsx", "must end in"),
        ("solve well.csv --out nowhere/n.csv", "folder that exists"),
        ("solve well.csv --out well.csv", "would overwrite the input"),
        ("generate --count 0 --out d.npz", "--count"),
        ("generate --seed -1 --out d.npz", "seed"),
        ("generate --count 1000000000 --out d.npz", "limit"),
        ("train well.csv --out m.npz", "not a data set"),
        ("train data.npz --model kernel --ridge -1 --out m.npz", "ridge"),
        ("predict test.npz --model pretraned", "none of pretrained"),
        ("predict test.npz --model data.npz", "holds a GroundStates"),
        ("predict test.npz --model well.csv", "Cannot load well.csv"),
        ("minimize well.csv --model published", "401 points"),
        ("minimize test.npz -j 0", "n_jobs"),
        ("reproduce --settings missing.ini", "missing.ini"),
    ],
)
def test_bad_input_is_one_line_and_status_2(mlkedft, line, message):
    printed = mlkedft(line, status=2)
    assert printed.err.startswith("mlkedft: error: ")
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_that_parses(mlkedft, command):
    example = shlex.split(mlkedft(f"{command} --help").out.splitlines()[-1])
    assert build_parser().parse_args(example[1:]).command == command


@pytest.mark.parametrize("option", ["--help", "--version"])
def test_help_and_version_import_nothing_heavy(option):
    command = [sys.executable, "-X", "importtime", "-m", "mlkedft", option]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "mlkedft" in done.stdout
    assert "mlkedft.cli" in imported
    assert not imported & {"numpy", "numba", "sklearn", "scipy", "matplotlib"}


@pytest.mark.parametrize("name", NAMED_MODELS)
def test_each_named_model_predicts(mlkedft, name):
    mlkedft("generate --count 1 --out one.npz")
    (found,) = mlkedft(f"predict one.npz --model {name} --json")["results"]
    assert found["kinetic_energy"] == pytest.approx(found["exact_kinetic_energy"], rel=0.4)


def test_a_plot_does_not_take_jupyters_backend(folder):
    command = [sys.executable, "-m", "mlkedft", "solve", "well.csv", "--plot", "jupyter.png"]
    environment = os.environ | {"MPLBACKEND": "module://not_installed.backend_inline"}
    subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    assert (folder / "jupyter.png").read_bytes().startswith(b"\x89PNG")


def test_a_plot_that_fails_leaves_the_old_result(mlkedft, monkeypatch):
    def fail(*_, **__):
        raise OSError("the disk is full")

    Path("kept.csv").write_text("old")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    assert "disk is full" in mlkedft("solve well.csv --out kept.csv --plot p.png", status=2).err
    assert Path("kept.csv").read_text() == "old"
    assert not Path("p.png").exists()


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such file names")
def test_control_characters_in_a_file_name_are_written_out(mlkedft):
    made = mlkedft("generate --count 1 --out 'a\x1b[2J.npz'").out
    missing = mlkedft("solve 'b\x1b[2J.csv'", status=2).err
    assert "\x1b" not in made + missing
    assert r"a\x1b[2J.npz" in made


def test_a_closed_pipe_ends_quietly(folder):
    command = [sys.executable, "-m", "mlkedft", "solve", "data.npz", "--json"]
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdout.read(10)
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141
