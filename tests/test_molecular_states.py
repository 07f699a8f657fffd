"""The ready set of training molecules."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mlkedft as mk
from mlkedft.training.examples import molecular_states


@pytest.mark.parametrize("n_electrons", [1, 3, 8])
def test_the_molecules_are_made_up_bound_and_on_one_grid(n_electrons):
    data = molecular_states(5, n_electrons)
    assert data.exact == data.xc == ()
    assert_allclose(data.grid.integrate(data.kinetic.density), (n_electrons + 1) // 2)
    for system in data.systems:
        assert (system.grid, system.n_electrons) == (data.grid, n_electrons)
        assert np.abs(system.charges - system.charges.round()).min() > 0.01
        assert mk.solve_kohn_sham(system).reliable


def test_the_kinetic_energies_are_those_that_inversion_finds(tmp_path):
    mk.save(molecular_states(2).kinetic, tmp_path / "states.npz")
    last = mk.load(tmp_path / "states.npz")[-1]
    inverted = mk.invert(last.density, box_length=last.grid.box_length)
    assert_allclose(inverted.kinetic_energy, last.kinetic_energy, rtol=1e-5)


def test_the_exact_labels_agree_with_the_solver_for_two_electrons():
    data = molecular_states(2, 2, exact=True)
    for system, result, label in zip(data.systems, data.exact, data.xc, strict=True):
        assert result.system is label.system is system
    other = mk.solve_two_electrons(data.systems[1])
    assert_allclose(data.exact[1].energy, other.energy, atol=2e-4)
    assert_allclose(data.xc[1].energy, mk.exact_xc(other).energy, atol=5e-4)


def test_the_seed_alone_decides_each_molecule():
    few = molecular_states(2, seed=5).kinetic.potential
    assert_array_equal(molecular_states(3, seed=5).kinetic.potential[: len(few)], few)
    assert not np.allclose(molecular_states(1, seed=6).kinetic.potential[0], few[0])


@pytest.mark.parametrize(
    ("given", "word"),
    [
        ({"count": 0}, "count"),
        ({"count": 10**6}, "molecules"),
        ({"n_electrons": 2.5}, "n_electrons"),
        ({"n_electrons": 9}, "electrons"),
        ({"seed": -1}, "seed"),
        ({"exact": "no"}, "exact"),
    ],
)
def test_bad_input_is_refused(given, word):
    with pytest.raises(ValueError, match=word):
        molecular_states(**given)
