"""The package as a user installs it. These need git and a package index: `make test-install`."""

import fcntl
import json
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]


def run(*command, cwd, **variables):
    inherited = {
        key: value
        for key, value in os.environ.items()
        if key not in ("PYTHONPATH", "NUMBA_CACHE_DIR")
    }
    done = subprocess.run(
        command, cwd=cwd, env=inherited | variables, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="session")
def shared(tmp_path_factory):
    """`shared(name, fill)`: a folder that one of pytest's workers fills for all."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def folder(name, fill):
        with open(base / f"{name}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (base / f"{name}.done").exists():
                (base / name).mkdir()
                fill(base / name)
                (base / f"{name}.done").touch()
        return base / name

    return folder


def commit_a_copy(folder):
    """The checkout's files in a new repository, so that no leftover of a build can help."""
    names = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=CHECKOUT)
    for name in names.split("\0"):
        if (CHECKOUT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, folder / name)
    run("git", "init", "-q", cwd=folder)
    run("git", "add", ".", cwd=folder)
    settings = ["-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    run("git", *settings, "commit", "-qm", "Copy", cwd=folder)


@pytest.fixture(scope="module")
def repository(shared):
    return shared("repository", commit_a_copy)


@pytest.fixture(scope="module")
def wheel(shared, repository):
    def build(folder):
        # By default, `build` makes the wheel from the source distribution.
        run(sys.executable, "-m", "build", "--outdir", folder, repository, cwd=folder)

    return next(shared("wheel", build).glob("*.whl"))


def install(scripts, *arguments, cwd):
    pip = [sys.executable, "-m", "pip", "--python", scripts / "python"]
    run(*pip, "install", "--no-compile", *arguments, cwd=cwd)


def new_environment(folder, *requirements):
    """The bin folder of a new environment that holds these packages and their dependencies."""
    run(sys.executable, "-m", "venv", "--without-pip", "environment", cwd=folder)
    scripts = folder / "environment" / "bin"
    install(scripts, *requirements, cwd=folder)
    return scripts


@pytest.fixture(scope="module")
def scripts(shared, wheel):
    folder = shared("newest", lambda folder: new_environment(folder, wheel))
    assert not list(folder.glob("environment/lib/*/site-packages/nbdev*"))
    return folder / "environment" / "bin"


def test_the_wheel_reproduces_the_paper_on_the_lowest_versions_that_we_allow(wheel, tmp_path):
    """`make test` runs the same study on the newest versions."""
    bounds = tomllib.loads((CHECKOUT / "pyproject.toml").read_text("utf-8"))["project"]
    lowest = [requirement.replace(">=", "==") for requirement in bounds["dependencies"]]
    assert all("==" in requirement for requirement in lowest)
    scripts = new_environment(tmp_path, wheel, *lowest)
    run(scripts / "mlkedft", "reproduce", "--quick", cwd=tmp_path)
    assert json.loads((tmp_path / "results" / "results.json").read_text(encoding="utf-8"))
    assert (tmp_path / "results" / "report.html").stat().st_size > 0
    run(scripts / "mlkedft", "molecule", "Li", "H", "--scan", "2", "4", cwd=tmp_path)
    # Without sight of NumPy's own BLAS, results would depend on the number of workers.
    script = "import numpy, threadpoolctl; assert threadpoolctl.threadpool_info()"
    run(scripts / "python", "-c", script, cwd=tmp_path)


@pytest.mark.parametrize("chapter", sorted(CHECKOUT.glob("nbs/*.ipynb")), ids=lambda p: p.stem)
def test_a_chapter_runs_with_the_wheel_alone_and_checks_its_functions(scripts, chapter, tmp_path):
    downloaded = shutil.copy(chapter, tmp_path)
    run(scripts / "python", "-P", CHECKOUT / "tests/break_chapters.py", downloaded, cwd=tmp_path)


def test_the_commands_chain_from_the_wheel(scripts, tmp_path):
    def mlkedft(line):
        return run(scripts / "mlkedft", *line.split(), cwd=tmp_path)

    mlkedft("generate --count 60 -n 2 --seed 1 --out data.npz")
    mlkedft("generate --count 2 -n 2 --seed 2 --out wells.csv")
    mlkedft("train data.npz --out model.npz")
    for model in ("model.npz", "pretrained"):
        found = json.loads(mlkedft(f"minimize wells.csv -n 2 --model {model} --json --plot n.png"))
        assert found["n_converged"] == 2
        assert found["largest_energy_error_kcal"] < 1


def test_an_install_from_a_git_url_equals_the_wheel(scripts, repository, wheel, tmp_path):
    target = tmp_path / "packages"
    install(scripts, "--no-deps", "--target", target, f"git+{repository.as_uri()}", cwd=tmp_path)
    files = [path for path in (target / "mlkedft").rglob("*") if path.is_file()]
    with zipfile.ZipFile(wheel) as packed:
        names = [name for name in packed.namelist() if name.startswith("mlkedft/")]
        assert sorted(names) == sorted(path.relative_to(target).as_posix() for path in files)
        assert not [name for name in names if packed.read(name) != (target / name).read_bytes()]
    assert "mlkedft" in run(
        target / "bin" / "mlkedft", "--version", cwd=tmp_path, PYTHONPATH=str(target)
    )


READ_ONLY_CHECK = """
import os, pathlib
import mlkedft as mk

package = pathlib.Path(mk.__file__).parent
assert package.parent == pathlib.Path.home()
for folder in (package / "exact", pathlib.Path.home()):
    try:
        (folder / "probe").touch()
    except PermissionError:
        continue
    raise AssertionError(f"{folder} is writable, so this test shows nothing")
print(mk.solve([0] * 500, 1).energy)
"""


def test_a_read_only_install_without_a_writable_home_solves(scripts, tmp_path):
    (installed,) = scripts.parent.glob("lib/*/site-packages/mlkedft")
    home = tmp_path / "home"
    shutil.copytree(installed, home / "mlkedft", ignore=shutil.ignore_patterns("__pycache__"))
    # Root writes anywhere, unless the process gives up that capability.
    without_override = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    command = [*(without_override if os.geteuid() == 0 else []), scripts / "python"]
    run("chmod", "-R", "a-w", home, cwd=tmp_path)
    try:
        variables = {"HOME": str(home), "XDG_CACHE_HOME": str(home / ".cache")}
        printed = run(*command, "-c", READ_ONLY_CHECK, cwd=home, **variables)
    finally:
        run("chmod", "-R", "u+w", home, cwd=tmp_path)
    assert float(printed) == pytest.approx(4.934802200545, rel=1e-9)  # π²/2
