"""What users type: formulas, numbers, files without x, and outputs that cannot be written."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlkedft as mk
from mlkedft import cli
from mlkedft.commands.molecule import _nuclei

X = np.linspace(-6, 6, 241)


@pytest.fixture
def mlkedft(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        capsys.readouterr()
        returned = cli.main(shlex.split(line))
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return json.loads(printed.out) if "--json" in line and not status else printed.err

    return call


def test_a_file_without_x_gets_its_box_from_the_option(mlkedft):
    np.savetxt("v.txt", X**2 / 2)
    np.save("n.npy", np.exp(-(X**2)) / np.sqrt(np.pi))
    for line, name, exact in [
        ("solve v.txt", "energy", 0.5),
        ("minimize v.txt --model von-weizsacker", "energy", 0.5),
        ("invert n.npy", "kinetic_energy", 0.25),
        ("predict n.npy --model von-weizsacker", "kinetic_energy", 0.25),
    ]:
        (found,) = mlkedft(f"{line} --box-length 12 --json")["results"]
        assert found[name] == pytest.approx(exact, abs=1e-3)
    assert "--box-length" in mlkedft("invert n.npy", 2)
    for bad in ("0", "-1e1", "nan", "inf"):
        assert "--box-length must be" in mlkedft(f"solve v.txt --box-length {bad}", 2)


def test_the_box_length_is_in_the_unit_of_the_file(mlkedft):
    bohr = 0.529177210544  # Å
    np.savetxt("n.txt", np.exp(-(X**2)) / np.sqrt(np.pi) / bohr)
    (found,) = mlkedft(f"invert n.txt --units angstrom --box-length {12 * bohr} --json")["results"]
    assert found["kinetic_energy"] == pytest.approx(0.25, abs=1e-5)
    assert "give --box-length" in mlkedft("invert n.txt --units angstrom", 2)


def test_a_box_length_that_the_file_contradicts_is_refused(mlkedft):
    np.savetxt("v.txt", np.c_[X, X**2 / 2])
    mlkedft("solve v.txt --box-length 12 --out v.npz")
    for name in ("v.txt", "v.npz"):
        assert "a box of 12" in mlkedft(f"solve {name} --box-length 3", 2)


@pytest.mark.parametrize(("nuclei", "n_rows"), [("LiH --bond 3", 1), ("Li", 2), ("H", 1)])
def test_what_molecule_wrote_inverts_to_its_own_kinetic_energy(mlkedft, nuclei, n_rows):
    solved = mlkedft(f"molecule {nuclei} --method kohn-sham --out it.npz --json")
    found = mlkedft("invert it.npz --json --out back.npz" + " --plot back.png" * (n_rows > 1))
    assert len(found["results"]) == n_rows
    assert found["grid"]["origin"] == mk.load("it.npz").system.grid.origin
    total = sum(row["kinetic_energy"] for row in found["results"])
    assert_allclose(
        total * solved["n_electrons"] / found["n_particles"], solved["kinetic_energy"], 1e-6
    )


def test_formulas_give_the_nuclei_in_their_order(mlkedft):
    assert _nuclei(["HBeH", "2.5", "H₂", "Li"]) == ["H", "Be", "H", 2.5, "H", "H", "Li"]
    assert _nuclei(["H10"]) == ["H"] * 10
    for bad in ("lih", "H0", "H2+", "Xx", "2H", "''"):
        assert "no formula" in mlkedft(f"molecule {bad} --bond 3", 2)
    assert "limit" in mlkedft("molecule H99999999999 --bond 3", 2)


@pytest.mark.parametrize("number", ["-1e3", "-1000.", "-.1E+4", "-1_000", "-1d3", "−1000"])
def test_a_negative_number_is_no_option(number):
    parse = cli.build_parser().parse_args
    assert parse(["molecule", "H2", "--positions", number, "-998", "-j", "2"]).positions == [
        -1e3,
        -998,
    ]
    assert parse(["molecule", "H2", "--scan", "1", number]).scan == [1, -1e3]
    assert parse(["score", "--seed", number]).seed == -1000


def test_a_fraction_is_no_count(mlkedft):
    assert "invalid int" in mlkedft("generate --count 2.5 --out a.npz", 2)


def outputs():
    """A line for each output option of each command, whatever commands there are."""
    commands = cli.build_parser()._subparsers._group_actions[0].choices
    for name, command in commands.items():
        for flag in {"--out", "--plot"} & command._option_string_actions.keys():
            suffix = ".png" if flag == "--plot" else ".csv" if name == "predict" else ".npz"
            if name != "reproduce":
                yield name, flag, suffix


@pytest.fixture
def obstacles(tmp_path):
    """A read-only folder, and write-protected files and folders in the place of files."""
    for name in ("kept.npz", "kept.csv", "kept.png", "used/binding.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("old")
        (tmp_path / name).chmod(0o444)
        (tmp_path / f"folder{Path(name).suffix}").mkdir(exist_ok=True)
    (tmp_path / "locked").mkdir(0o555)
    before = sorted(tmp_path.rglob("*"))
    yield
    assert sorted(tmp_path.rglob("*")) == before
    assert {path.read_text() for path in before if path.is_file()} == {"old"}


@pytest.mark.usefixtures("obstacles")
@pytest.mark.parametrize(("command", "flag", "suffix"), sorted(outputs()))
def test_an_output_that_cannot_be_written_is_refused_first(
    mlkedft, monkeypatch, command, flag, suffix
):
    monkeypatch.setattr(cli, "_run", lambda _: pytest.fail("The work has begun."))
    for stem, cause in [
        ("locked/new", "read-only"),
        ("kept", "write-protected"),
        ("missing/new", "folder that exists"),
        ("kept.csv/new", "folder that exists"),
        ("folder", "is a folder"),
        ("long" * 100, "too long"),
    ]:
        assert cause in mlkedft(f"{command} {flag} {stem}{suffix}", 2)


@pytest.mark.usefixtures("obstacles")
@pytest.mark.parametrize(
    ("out", "cause"),
    [
        ("locked", "read-only"),
        ("locked/new/results", "read-only"),
        ("used", "binding.png: the file is write-protected"),
        ("kept.csv", "is a file"),
    ],
)
def test_the_study_checks_its_folder_and_files_first(mlkedft, monkeypatch, out, cause):
    monkeypatch.setattr("mlkedft.study.paper.reproduce.Study", lambda *_: pytest.fail("Begun."))
    assert cause in mlkedft(f"reproduce --out {out}", 2)


@pytest.mark.usefixtures("obstacles")
def test_save_respects_write_protection_also_for_root(tmp_path, tmp_path_factory):
    link = tmp_path_factory.mktemp("links") / "link.npz"
    link.symlink_to(tmp_path / "kept.npz")
    for path in (tmp_path / "kept.npz", link, tmp_path / "locked" / "new.npz"):
        with pytest.raises(PermissionError, match=path.name):
            mk.save(mk.VonWeizsacker(), path)


@pytest.mark.parametrize("method", ["orbital-free", "kohn-sham", "both", "exact"])
def test_a_scan_past_the_limit_is_refused_before_any_system_is_built(mlkedft, monkeypatch, method):
    monkeypatch.setattr(mk.ElectronSystem, "__post_init__", lambda _: pytest.fail("It was built."))
    assert "limit" in mlkedft(f"molecule H H --scan 1 1e5 --points 10000 --method {method}", 2)
