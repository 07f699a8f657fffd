"""The part of the report that goes beyond the paper, against direct calls of the package."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlkedft as mk
from mlkedft.study.paper import later_models
from mlkedft.study.paper.binding import broken_bond
from mlkedft.study.paper.datasets import Study
from mlkedft.study.paper.report import Figure, Table
from mlkedft.study.settings import Settings, made_quick
from mlkedft.study.shapes import UNSEEN_SHAPES, sample_shapes


def small_study(particles, n_points=500):
    settings = made_quick(Settings())
    rows = tuple(row for n, row in settings.table.main_rows.items() if n in particles)
    grid, table = replace(settings.grid, n_points=n_points), replace(settings.table, rows=rows)
    beyond = replace(settings.beyond, max_particles=max(particles))
    return Study(replace(settings, grid=grid, table=table, beyond=beyond))


@pytest.fixture(scope="module")
def study():
    return small_study({1, 3})


def mean_error(found, exact):
    return np.abs(found - exact).mean() * mk.HARTREE_TO_KCAL


def test_comparison_reports_what_a_user_would_measure(study):
    results = later_models.all_models(study).results
    assert list(results["1"]) == ["paper", "Pauli split", "with derivatives"]
    assert list(results["3"]) == [*results["1"], "transferable", "pretrained"]
    train, test = study.train(3, 20), study.test(3)
    model = mk.GradientKernelFunctional()
    model.fit(train.density, train.kinetic_energy, potential=train.potential)
    found = mk.minimize_energy(model, test.potential[:10], 3)
    ours = results["3"]["with derivatives"]
    assert_allclose(
        [ours["narrow, exact"]["mean"], ours["narrow, searched"]["mean"]],
        [
            mean_error(model.predict(test.density), test.kinetic_energy),
            mean_error(found.kinetic_energy, test.kinetic_energy[:10]),
        ],
        rtol=1e-2,
    )
    expanded = {name: scores["expanded, exact"]["mean"] for name, scores in results["3"].items()}
    assert max(expanded["transferable"], expanded["pretrained"]) < 1.5 < 50 < expanded["paper"]


def test_learning_curves_fall_and_only_new_derivatives_are_usable(study):
    curves = later_models.learning_curves(study).results["curves"]
    for name, curve in curves.items():
        assert curve["narrow"][-1] < curve["narrow"][0]
        assert (curve["derivative"][-1] < 0.02) == (name != "paper")


def test_other_shapes_report_the_total_energy(study):
    results = later_models.unseen_shapes(study).results
    potentials = sample_shapes(UNSEEN_SHAPES, 1, seed=study.settings.beyond.seed)["ramp"]
    found = mk.minimize_energy(mk.pretrained_functional(), potentials, 3)
    expected = mean_error(found.energy, mk.solve(potentials, 3).energy)
    assert_allclose(results["3"]["ramp"]["energy"]["mean"], expected, rtol=1e-2)


@pytest.mark.slow
def test_the_bond_is_scored_against_kohn_sham(study):
    results = broken_bond(study).results
    curves, lih = results["curves"], mk.molecule(["Li", "H"], [0, results["distances"][1]])
    assert_allclose(curves["Kohn–Sham"]["energies"][1], mk.solve_kohn_sham(lih).energy, atol=1e-6)
    local = mk.solve_orbital_free(lih, mk.LocalDensity())
    assert_allclose(curves["local"]["energies"][1], local.energy, atol=1e-4)
    errors = {
        name: mean_error(curves[name]["energies"], curves["Kohn–Sham"]["energies"])
        for name in ("local", "transferable", "link model")
    }
    assert_allclose([curves[name]["errors"]["mean"] for name in errors], list(errors.values()))
    assert errors["link model"] < min(errors["local"], errors["transferable"])


@pytest.mark.parametrize(
    "experiment", [run for run in later_models.EXPERIMENTS.values() if run is not broken_bond]
)
def test_every_section_draws_for_one_particle_on_a_coarse_grid(experiment):
    for block in experiment(small_study({1}, n_points=101)).blocks:
        if isinstance(block, Figure):
            assert block.png().startswith(b"\x89PNG")
        elif isinstance(block, Table):
            assert {len(row) for row in block.rows} == {len(block.header)}
