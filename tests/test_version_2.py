"""Format versions 2 and 3: the fitted box, and the kinds that they added.

The files in `data/version_2` and `data/version_3` stand for what users have saved. Nothing here
writes them, and `test_released.py` holds them to their checksums.
A hyphen in a name marks another form of a kind.
"""

import dataclasses
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

import mlkedft as mk
from mlkedft.files import archive
from mlkedft.files.kinds import FIELDS, SAVED_KINDS

DATA = Path(__file__).parent / "data"
SAVED = sorted(path for path in DATA.glob("version_[23]/*.npz") if ".expected" not in path.name)
BOX = {"box_length": 2.5}


@cache
def states():
    family = mk.GaussianDips(depth=(0.2, 2), center=(1, 1.5), width=(0.1, 0.3))
    return mk.solve(family.sample(12, seed=5, grid=mk.Grid(48, **BOX)), 3, **BOX)


def fitted(model, *, potential=False):
    extra = {"potential": states().potential} if potential else {}
    return model.fit(states().density, states().kinetic_energy, **extra, **BOX)


def atoms(symbols, positions):
    return mk.molecule(symbols, positions, grid=mk.Grid(101, 24.0, -12.0))


def kernel():
    return mk.KernelFunctional(2.0, 1e-6)


SAMPLES = {
    "GroundStates": lambda: states()[:2],
    "InvertedStates": lambda: mk.invert(states().density[:2], **BOX),
    "SearchResult": lambda: mk.minimize_energy(
        mk.VonWeizsacker(), states().potential[:2], 1, **BOX
    ),
    "KernelFunctional": lambda: fitted(kernel()),
    "KernelFunctionalCV": lambda: fitted(mk.KernelFunctionalCV([2.0], [1e-6], n_repeats=2)),
    "PauliFunctional": lambda: fitted(mk.PauliFunctional(kernel())),
    "GradientKernelFunctional": lambda: fitted(
        mk.GradientKernelFunctional(4, 2.0, 1e-6), potential=True
    ),
    "TransferableFunctional": lambda: fitted(
        mk.TransferableFunctional(6, 0.3, 1e-6), potential=True
    ),
    "LinkFunctional": lambda: fitted(mk.LinkFunctional(4, 1, n_steps=20, n_ripples=0)),
    "DensityMap": lambda: mk.DensityMap(1.0, 1e-6).fit(states().potential, states().density, **BOX),
    "LocalPCA": lambda: mk.LocalPCA(states().density, n_neighbors=6, n_components=3, **BOX),
    "LocalDensity": mk.LocalDensity,
    "VonWeizsacker": mk.VonWeizsacker,
    "GradientExpansion": lambda: mk.GradientExpansion(0.1),
    "ExactFunctional": mk.ExactFunctional,
    "FunctionalSum": lambda: 0.2 * mk.VonWeizsacker() + 0.8 * fitted(kernel()),
    "ElectronSystem": lambda: mk.molecule(["Li", "H"], [0, 3], interaction="soft-coulomb"),
    # Its second spin has no level, so the file holds an empty row.
    "KohnShamResult": lambda: mk.solve_kohn_sham(atoms(["H"], [0]), keep_iterations=True),
    "OrbitalFreeResult": lambda: mk.solve_orbital_free(atoms([1, 1], [0, 2]), mk.VonWeizsacker()),
    "TwoElectronResult": lambda: mk.solve_two_electrons(atoms([1, 1], [0, 2])),
    "BindingCurve": lambda: mk.binding_curve(["H", "H"], [1.2, 1.6, 2.0]),
    "ExactResult": lambda: mk.solve_exact(atoms(["He"], [0]), pair_density=True),
    "ExactXC": lambda: mk.exact_xc(mk.solve_two_electrons(atoms([1, 1], [0, 2]))),
    "LearnedXC": lambda: mk.LearnedXC(4, 1, 20).fit_states(mk.solve_exact(atoms([2], [0]))),
    "MoleculeScorecard": lambda: mk.molecule_scorecard(xc="none", groups=["one electron"]),
    "Vibrations": lambda: mk.vibrations(atoms([1, 1], [0, 1.61])),
    "AtomResult": lambda: mk.solve_atom("Li", "thomas-fermi"),
    "Scorecard": lambda: mk.scorecard(
        mk.VonWeizsacker(), 1, families=["narrow"], n_each=2, grid=mk.Grid(101), time_limit=None
    ),
}


def contents(value, name):
    """The numbers and texts inside a record, by their paths."""
    if dataclasses.is_dataclass(value):
        for field in (each for each in dataclasses.fields(value) if each.name[0] != "_"):
            yield from contents(getattr(value, field.name), f"{name}.{field.name}")
    elif isinstance(value, tuple | list):
        for index, item in enumerate(value):
            yield from contents(item, f"{name}.{index}")
    elif value is not None:
        yield name, value


def answers(obj):
    """What a user can ask of `obj`. A model that remembers its box is not told it."""
    kind, density, potential = type(obj).__name__, states().density[:2], states().potential[:2]
    if kind == "LocalPCA":
        return {f"{kind}.project": obj.project(density, potential, **BOX)}
    if kind == "LearnedXC":
        found = mk.solve_kohn_sham(atoms(["He"], [0]))
        asked = found.spin_densities, found.grid
        return {"v": obj.energy_and_potentials(*asked)[1], "bound": obj.error_bound(*asked)}
    if kind == "DensityMap":
        return {f"{kind}.predict": obj.predict(potential, **BOX), f"{kind}.box": obj.box_length_}
    if hasattr(obj, "derivative"):
        box = {} if obj.fitted_box_length() else BOX
        methods = [name for name in ("predict", "derivative", "is_reliable") if hasattr(obj, name)]
        return {f"{kind}.{name}": getattr(obj, name)(density, **box) for name in methods}
    return dict(contents(obj, kind))


def test_every_kind_has_a_sample():
    assert set(SAMPLES) == set(SAVED_KINDS)


@pytest.mark.parametrize("kind", SAMPLES)
def test_a_loaded_object_answers_exactly_as_before(kind, tmp_path):
    saved = SAMPLES[kind]()
    fitted_names = {name for name in vars(saved) if name.endswith("_")}
    assert fitted_names == {name for name in FIELDS[kind] if name.endswith("_")}
    mk.save(saved, tmp_path / "kept.npz")
    loaded = mk.load(tmp_path / "kept.npz")
    assert (type(loaded), repr(loaded)) == (type(saved), repr(saved))
    before, after = answers(saved), answers(loaded)
    assert after.keys() == before.keys()
    for name in before:
        assert_array_equal(after[name], before[name], err_msg=name)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_saved_files_open_for_ever(path):
    found = answers(mk.load(path))
    with np.load(path.with_suffix(".expected.npz")) as expected:
        assert len(expected)
        for name, values in expected.items():
            if values.dtype.kind == "U":
                assert found[name] == values
            else:
                scale = np.abs(np.nan_to_num(values.astype(float))).max(initial=0)
                # On these 48 points, the released quadrature was off by 0.6% in this derivative.
                # tests/test_links.py holds the same file to its released values on a fine grid.
                scale *= 1000 if name == "LinkFunctional.derivative" else 1
                assert_allclose(
                    np.asarray(found[name], float), values, 0, 1e-5 * scale, err_msg=name
                )


def test_the_shipped_link_model_finds_the_same_molecule_after_saving(tmp_path):
    model, lih = mk.pretrained_functional("links"), mk.molecule(["Li", "H"], [0, 3])
    mk.save(model, tmp_path / "kept.npz")
    loaded = mk.load(tmp_path / "kept.npz")
    assert mk.solve_orbital_free(lih, loaded).energy == mk.solve_orbital_free(lih, model).energy


def test_a_list_of_results_saves_as_one_file(tmp_path, monkeypatch):
    results = mk.solve_kohn_sham([atoms([1, 1], [0, distance]) for distance in (1, 2, 3)])
    mk.save(results, tmp_path / "kept.npz")
    monkeypatch.setattr(archive, "_MAX_MANIFEST_BYTES", 5000)
    with pytest.raises(ValueError, match="Save fewer at once"):
        mk.save(results * 10, tmp_path / "kept.npz")
    assert [each.energy for each in mk.load(tmp_path / "kept.npz")] == [r.energy for r in results]


def test_a_sum_saves_only_where_its_parts_do(tmp_path):
    own = mk.as_functional(lambda n, grid: grid.integrate(n**3))
    with pytest.raises(ValueError, match="cannot be saved"):
        mk.save(mk.VonWeizsacker() + own, tmp_path / "kept.npz")
    with pytest.raises(NotFittedError):
        mk.save([mk.VonWeizsacker() + kernel()], tmp_path / "kept.npz")
    assert not list(tmp_path.iterdir())
