"""Large training sets, progress on stderr, and joblib's backends."""

import io
import sys

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

import mlkedft as mk
from mlkedft.cli import main
from mlkedft.utils import progress
from mlkedft.utils.parallel import run_tasks


@pytest.fixture(autouse=True)
def _not_silenced(monkeypatch):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)


@pytest.fixture
def small_matrices(monkeypatch):
    monkeypatch.setattr("mlkedft.functionals.kernel.gradient_fit._MOST_EQUATIONS", 900)
    monkeypatch.setattr("mlkedft.functionals.kernel.gradient_fit._TUNING_EQUATIONS", 450)


@pytest.mark.slow
@pytest.mark.usefixtures("small_matrices")
@pytest.mark.parametrize(
    "estimator", [mk.TransferableFunctional(14), mk.GradientKernelFunctional(14)], ids=repr
)
def test_a_subset_of_many_has_a_lower_worst_error_than_as_many_at_random(
    expanded, capsys, estimator
):
    pool, test = expanded(2)[:600], expanded(2)[600:900]

    def error(states):
        model = clone(estimator)
        model.fit(states.density, states.kinetic_energy, potential=states.potential)
        return np.abs(model.predict(test.density) - test.kinetic_energy).max()

    at_random = error(pool[:59])
    assert "subset" not in capsys.readouterr().err
    assert error(pool) < at_random / 2
    assert "Fitting a subset of 60" in capsys.readouterr().err


@pytest.mark.usefixtures("small_matrices")
def test_the_command_trains_on_a_thousand(narrow, tmp_path, capsys):
    data, model = tmp_path / "data.npz", tmp_path / "model.npz"
    mk.save(narrow(2), data)
    assert main(["train", str(data), "--out", str(model)]) == 0
    assert "subset of 42" in capsys.readouterr().err
    error = mk.load(model).predict(narrow(2).density) - narrow(2).kinetic_energy
    assert np.abs(error).max() < 0.01 / mk.HARTREE_TO_KCAL


def test_cross_validation_chooses_on_a_subset_and_fits_all(narrow, monkeypatch, capsys):
    monkeypatch.setattr("mlkedft.functionals.cross_validation._MOST_VALIDATED", 50)
    train, test = narrow(1)[:150], narrow(1)[150:]
    errors = []
    for states in (train[:50], train):
        model = mk.KernelFunctionalCV(n_repeats=2).fit(states.density, states.kinetic_energy)
        errors.append(np.abs(model.predict(test.density) - test.kinetic_energy).mean())
    assert len(model.weights_) == 150
    assert errors[1] < errors[0]
    assert capsys.readouterr().err.count("subset of 50") == 1


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_log_gets_lines_and_a_terminal_a_bar(monkeypatch, is_terminal):
    monkeypatch.setattr(progress, "LINE_INTERVAL", 0)
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    stream.isatty = lambda: is_terminal
    with progress.progress("Counting", 2, delay=0) as step:
        step()
        step("done")
    if is_terminal:
        assert "\rCounting" in stream.getvalue()
    else:
        assert stream.getvalue() == "Counting: 1 of 2\nCounting: 2 of 2, done\n"


def test_tasks_show_progress_unless_silenced(monkeypatch, capsys):
    monkeypatch.setattr(progress, "LINE_INTERVAL", 0)
    assert run_tasks(pow, [(2, 3), (3, 2)]) == [8, 9]
    assert capsys.readouterr().err == "Working: 1 of 2\nWorking: 2 of 2\n"
    monkeypatch.setenv("TQDM_DISABLE", "1")
    run_tasks(pow, [(2, 3), (3, 2)])
    assert not capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "backend", ["multiprocessing", pytest.param("threading", marks=pytest.mark.slow)]
)
def test_any_backend_gives_the_serial_result(narrow, backend):
    states = narrow(1)[:70]

    def work():
        found = mk.minimize_energy(mk.VonWeizsacker(), states.potential, 1)
        model = mk.KernelFunctionalCV(n_repeats=1).fit(states.density, states.kinetic_energy)
        return np.r_[found.energy, model.validation_errors_.ravel()]

    expected = work()
    with joblib.parallel_config(backend=backend, n_jobs=2):
        assert_array_equal(work(), expected)
