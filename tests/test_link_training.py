"""Fitting, fine-tuning and rebuilding the link model."""

import json
from importlib.resources import files

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import mlkedft as mk
from mlkedft.cli import main
from mlkedft.functionals.links.energy import links_of, pauli_and_derivative
from mlkedft.functionals.links.model import from_weights
from mlkedft.functionals.links.network import Network, widened
from mlkedft.functionals.links.weights import LinkWeights
from mlkedft.study.link_table import random_molecules
from mlkedft.training import rebuild, shared
from mlkedft.training.molecules import is_held_out, made_up_molecule

SMALL = {"width": 18, "depth": 2, "n_steps": 300, "n_ripples": 600}
X = np.linspace(0, 1, 121)


def wells(count, n_particles, seed, box_length=1.0, x=X):
    rng = np.random.default_rng(seed)
    shape = rng.uniform(50, 400, (count, 1)) * (x - rng.uniform(0.3, 0.7, (count, 1))) ** 2
    return mk.solve(shape / box_length**2, n_particles, box_length=box_length)


def relative_error(model, states):
    found = model.predict(states.density, box_length=states.grid.box_length)
    return np.abs(found / states.kinetic_energy - 1).mean()


@pytest.fixture(scope="module")
def fitted():
    train = wells(30, 3, 0, box_length=8)
    model = mk.LinkFunctional(**SMALL)
    return model.fit(train.density, train.kinetic_energy, potential=train.potential, box_length=8)


def test_a_fit_serves_other_boxes_grids_and_searches(fitted):
    test = wells(6, 3, 1, box_length=12, x=np.linspace(0, 1, 200))
    assert relative_error(fitted, test) < 3e-4
    found = mk.minimize_energy(fitted, test.potential, 3, box_length=12)
    errors = np.abs(found.energy - test.energy)
    assert errors.max() * mk.HARTREE_TO_KCAL < 1
    assert np.median(errors / fitted.error_bound(found.density, box_length=12)) < 1


def test_a_fit_does_not_vouch_for_what_it_never_saw(fitted):
    for charges, positions in (([3, 1], [0, 8]), ([4, 4, 2], [0, 5, 9])):
        state = mk.solve_kohn_sham(mk.molecule(charges, positions))
        assert not fitted.is_reliable(state.spin_densities[0], box_length=state.grid.box_length)


def test_a_fit_is_seeded_and_needs_no_potential():
    train = wells(8, 2, 0)
    model = mk.LinkFunctional(**SMALL | {"n_steps": 100})
    first, again = (clone(model).fit(train.density, train.kinetic_energy) for _ in range(2))
    assert_array_equal(first.predict(train.density), again.predict(train.density))
    assert relative_error(first, wells(6, 2, 1)) < 2e-3


def test_fine_tuning_learns_and_leaves_the_original_alone(fitted):
    new, old = wells(16, 5, 2), wells(10, 3, 3)
    before = relative_error(fitted, new), relative_error(fitted, old)
    tuned = fitted.fine_tune([wells(20, 5, 4), wells(1, 1, 5)[0]], n_steps=300)
    assert relative_error(tuned, new) < before[0] / 3
    assert relative_error(tuned, old) < 5e-4
    assert (relative_error(fitted, new), relative_error(fitted, old)) == before


def test_bad_training_data_are_named_and_lose_nothing(fitted):
    train, weights = wells(4, 3, 0), fitted.weights_
    density, energy = train.density, train.kinetic_energy
    for call, words in [
        (lambda: fitted.fit(density, 627.5 * energy), "times the T_s"),
        (lambda: fitted.fit(density, energy, potential=-train.potential), "ground state of"),
        (lambda: fitted.fit(density, energy, box_length=1.1), "whole number"),
        (lambda: fitted.fit(density[:, ::8], energy), "finer grid"),
        (lambda: fitted.fit_states(wells(3, 1, 0)), "nothing to learn"),
        (lambda: fitted.fit_states([]), "two or more"),
        (lambda: fitted.fine_tune(density), "what solve or invert returns"),
        (lambda: fitted.fine_tune(train, n_steps=0), "n_steps"),
        (lambda: mk.LinkFunctional(width=10**6).fit(density, energy), "width"),
        (lambda: mk.LinkFunctional().fine_tune(train), "not fitted"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    assert fitted.weights_ is weights


def test_the_command_fits_on_mixed_grids_and_fine_tunes(tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("a.npz", "b.npz", "first.npz", "second.npz")]
    mk.save(wells(3, 2, 0), paths[0])
    mk.save(wells(3, 3, 1, box_length=5, x=np.linspace(0, 1, 90)), paths[1])
    mk.save(mk.LinkFunctional(**SMALL | {"n_steps": 50}).fit_states(wells(8, 2, 3)), paths[2])
    command = ["train", *paths[:2], "--start", paths[2], "--steps", "100", "--out", paths[3]]
    assert main(command) == 2
    assert "--model links" in capsys.readouterr().err
    assert main([*command, "--model", "links", "--test", paths[1], "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n_training_densities"] == 6
    before, after = (relative_error(mk.load(path), mk.load(paths[1])) for path in paths[2:])
    assert after < before / 2


def test_no_held_out_formula_and_no_whole_charge_is_trained_on():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="grid|spacing|wall"):  # training grids are thrifty
        trained = [
            made_up_molecule(rng, kind)
            for kind in ["molecules", "bonds", "rows", "far", "heavy"] * 70
        ]
    formulas = {tuple(sorted(np.rint(system.charges))) for system in trained}
    tested = {tuple(sorted(system.charges)) for system in random_molecules(40, rng)}
    assert not formulas & (tested | {(1, 3), (2, 4), (3, 3)})
    assert all((system.charges % 1).all() for system in trained)
    assert not is_held_out([1, 1])


def test_added_features_with_zero_weights_change_nothing():
    with (files("mlkedft") / "data/links_start.npz").open("rb") as file, np.load(file) as arrays:
        start = Network.from_arrays(dict(arrays)).astype(np.float64)
    links = links_of(wells(40, 9, 0).density)
    wider = widened(start, links.chain)
    assert len(start.center) < len(wider.center) == links.chain.features.shape[1]
    both = (pauli_and_derivative(network, links) for network in (start, wider))
    for before, after in zip(*both, strict=True):
        assert_allclose(after, before, rtol=1e-9, atol=1e-7)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_wells_that_share_particles_keep_their_fractions_and_are_labelled_right():
    x, rng = np.linspace(0, 1, 301), np.random.default_rng(0)
    density = (
        sum(
            count * np.exp(-(((x - center) / 0.065) ** 2)) / (0.065 * np.sqrt(np.pi))
            for count, center in [(0.8, 0.23), (0.7, 0.47), (1.5, 0.8)]
        )
        * np.tanh(40 * x * (1 - x)) ** 2
    )
    density *= 3 / np.trapezoid(density, x)
    state, (own,) = shared.inverted(density)
    parts = shared.sharing_alike(density, state, 8, rng)
    assert_array_equal(own.density[0], density)
    assert sum(len(part.density) for part in parts) == 8
    for near, energy in parts:
        left = np.trapezoid(near[:, :190], x[:190])
        assert np.median(np.abs(left - np.rint(left))) > 0.1
        assert_allclose(mk.invert(near).kinetic_energy, energy, rtol=2e-4)


@pytest.mark.slow
def test_a_small_rebuild_learns_and_resumes_to_the_same_weights(tmp_path, capsys):
    def run(*options):
        rebuild.main(
            [str(tmp_path / "work"), "--quick", "--out", str(tmp_path / "w.npz"), *options]
        )
        with np.load(tmp_path / "w.npz") as arrays:
            return dict(arrays)

    first = run()
    assert relative_error(from_weights(LinkWeights.from_arrays(first)), wells(10, 4, 0)) < 3e-3
    for name in ("fit-1", "hunt-0-boxes"):
        (tmp_path / f"work/{name}.npz").unlink()
    for name, array in run().items():
        assert_allclose(array, first[name], rtol=0, atol=0)
    with pytest.raises(SystemExit):
        run("--seed", "1")
    assert "other settings" in capsys.readouterr().err
