"""What a learned XC model gets right whatever its weights, and how a user fits one."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mlkedft as mk
from mlkedft.functionals.links.network import new_network
from mlkedft.systems.exponential import Exponential
from mlkedft.training.xc import rebuild
from mlkedft.training.xc.systems import KINDS, draw_batch, is_held_out
from mlkedft.xc.learned.contact import SLIVER
from mlkedft.xc.learned.examples import Labelled, examples_of
from mlkedft.xc.learned.features import ElectronLinks
from mlkedft.xc.learned.fitting import chain_in
from mlkedft.xc.learned.model import LearnedXC, from_weights
from mlkedft.xc.learned.repulsion import repulsion_for
from mlkedft.xc.learned.weights import untrusted

GRID = mk.Grid(401, 40.0, -20.0)
PAIR = repulsion_for(Exponential())


def lumps(grid, places, counts, width=1.0):
    """A total density with exponential tails."""
    shapes = np.cosh((grid.x - np.reshape(places, (-1, 1))) / width) ** -2.0
    shapes[:, [0, -1]] = 0
    return np.asarray(counts) / grid.integrate(shapes) @ shapes


def shared(density):
    return np.array([density, density]) / 2


@cache
def random_model():
    rng = np.random.default_rng(0)
    densities = [
        lumps(GRID, rng.uniform(-6, 6, 3), 4 * rng.dirichlet([2] * 3), rng.uniform(0.6, 1.6))
        for _ in range(100)
    ]
    data = examples_of([Labelled(each, GRID, 0.0, None) for each in densities], PAIR, rng)
    network = new_network(chain_in(data), 12, 3, 0.1, rng)
    network.layers[-1][:-1] = 0.02 * rng.normal(size=(12, 1))
    return from_weights(untrusted(PAIR, network, data))


def with_hartree(density, grid):
    """E_H + E_xc of the random model."""
    hartree = grid.integrate(density * Exponential().hartree(grid)(density)) / 2
    return hartree + random_model().energy_and_potentials(shared(density), grid)[0]


@pytest.mark.parametrize("count", [1.0, 0.4])
def test_one_electron_does_not_repel_itself(count):
    system = mk.molecule([1, 2], [0.0, 5.0], n_electrons=count)
    exact = mk.solve_exact(system).energy
    for solve in mk.solve_kohn_sham, mk.solve_orbital_free:
        assert solve(system, xc=random_model()).energy == pytest.approx(exact, abs=1e-8)


def test_a_mirror_image_has_the_same_energy_and_the_mirrored_potential():
    spins = shared(lumps(GRID, [-3, 0.5, 4], [2.3, 1.2, 1.5]))
    energy, potentials = random_model().energy_and_potentials(spins, GRID)
    mirrored = random_model().energy_and_potentials(spins[:, ::-1], GRID)
    assert mirrored[0] == pytest.approx(energy, abs=1e-10)
    assert_allclose(mirrored[1][:, ::-1], potentials, atol=1e-7)


@pytest.mark.parametrize("counts", [(1, 1), (3, 1), (2, 3), (3, 3)])
@pytest.mark.parametrize("width", [0.3, 1.0])
def test_far_fragments_add_up(counts, width):
    grid = mk.Grid(1201, 120.0, -60.0)
    left = lumps(grid, [-36, -34], counts[0] * np.array([0.6, 0.4]), width)
    right = lumps(grid, [35], [counts[1]], width)
    apart = with_hartree(left, grid) + with_hartree(right, grid)
    assert with_hartree(left + right, grid) == pytest.approx(apart, abs=1e-9)


@pytest.mark.parametrize(
    ("grid", "places", "counts"),
    [
        (GRID, [0], [2]),
        (GRID, [-3, 0.5, 4], [2.3, 1.2, 1.5]),
        (GRID, [-7, 7], [3 + 2 * SLIVER, 1 - 2 * SLIVER]),
        (mk.Grid(90, 14.0, 3.0), [8, 11], [1.5, 1.5]),
    ],
)
def test_the_potential_is_the_gradient_of_the_energy(grid, places, counts):
    spins = np.array([[0.6], [0.4]]) * lumps(grid, places, counts)
    change = 1e-7 * spins * np.random.default_rng(1).normal(size=spins.shape)
    above, below = (
        random_model().energy_and_potentials(spins + side, grid)[0] for side in (change, -change)
    )
    predicted = grid.integrate(random_model().energy_and_potentials(spins, grid)[1] * change).sum()
    assert (above - below) / 2 == pytest.approx(predicted, rel=1e-5)


def test_the_energy_hardly_depends_on_the_grid_or_on_where_a_cut_falls():
    def energy(grid, shift):
        return with_hartree(lumps(grid, np.array([-1.5, 1.5]) + shift, [3, 1]), grid)

    energies = [energy(GRID, shift) for shift in np.linspace(0, GRID.spacing, 7)]
    assert np.ptp(energies) < 0.02 / mk.HARTREE_TO_KCAL
    assert energies[0] == pytest.approx(energy(mk.Grid(1601, 40.0, -20.0), 0), abs=5e-5)


@pytest.mark.parametrize("interaction", [Exponential(), mk.SoftCoulomb(0.8)])
def test_the_repulsion_between_cells_is_the_double_sum(interaction):
    fine = mk.Grid(4001, 40.0, -20.0)
    mass = lumps(fine, [-4, 0, 5], [2.3, 1.2, 1.5]) * fine.spacing
    cells = np.diff(np.clip(np.append(0, mass.cumsum()) - np.arange(5)[:, None], 0, 1))
    fields = [
        np.convolve(
            cell, interaction.pair(np.abs(2 * fine.x[0] + fine.spacing * np.arange(8001))), "valid"
        )
        for cell in cells
    ]
    expected = np.triu(cells @ np.transpose(fields), 1).sum()
    density = lumps(GRID, [-4, 0, 5], [2.3, 1.2, 1.5])
    found = ElectronLinks(density, 5, GRID, repulsion_for(interaction)).repulsion
    assert found == pytest.approx(expected, rel=3e-4)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"interaction": "soft-coulomb"}, "soft-coulomb"),
        ({"n_unpaired": 2}, "n_unpaired is 2"),
        ({"n_electrons": 2.4}, "n_electrons is 2.4"),
    ],
)
@pytest.mark.parametrize("solve", [mk.solve_kohn_sham, mk.solve_orbital_free])
def test_what_it_was_not_made_for_is_refused_by_name(solve, options, named):
    with pytest.raises(ValueError, match=named):
        solve(mk.molecule([3, 1], [0.0, 3.0], **options), xc=random_model())


def test_bad_input_is_refused():
    helium = mk.molecule([2], [0.0])
    with pytest.raises(ValueError, match="not fitted"):
        mk.solve_kohn_sham(helium, xc=LearnedXC())
    with pytest.raises(ValueError, match="KohnShamResult"):
        LearnedXC().fit_states([mk.solve_kohn_sham(helium)])
    with pytest.raises(ValueError, match="two electrons or more"):
        LearnedXC().fit_states([])
    with pytest.raises(ValueError, match="width"):
        LearnedXC(width=0).fit_states([])
    with pytest.raises(ValueError, match=r"shape \(2, 401\)"):
        random_model().error_bound(np.ones(401), GRID)
    with pytest.raises(ValueError, match="whole electrons"):
        random_model().error_bound(shared(lumps(GRID, [0], [2.5])), GRID)
    with pytest.raises(ValueError, match="cannot learn the interaction"):
        repulsion_for(mk.SoftCoulomb(0.01))


def test_no_formula_of_the_test_is_drawn_for_training():
    drawn = [each for kind in KINDS for index in range(3) for each in draw_batch(0, kind, index)]
    assert not any(is_held_out(system.charges) for system in drawn)
    assert is_held_out(np.array([3.9, 1.2]))


def test_a_quick_rebuild_resumes_to_the_same_model(tmp_path, capsys):
    def run(name, *more):
        rebuild.main([str(tmp_path), "--recipe", "quick", "--out", str(tmp_path / name), *more])
        with np.load(tmp_path / name) as arrays:
            return dict(arrays)

    first = run("first.npz")
    for name in "small-2", "small-2-links", "round-2", "validation":
        (tmp_path / f"{name}.npz").unlink()
    for name, values in run("second.npz").items():
        assert_array_equal(values, first[name], name)
    with pytest.raises(SystemExit):
        run("third.npz", "--seed", "1")
    assert "other settings" in capsys.readouterr().err
