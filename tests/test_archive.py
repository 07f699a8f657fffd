"""Saving and loading: exact round trips, old files, atomic writes, and refusals."""

import io
import json
import pickle
import re
import tracemalloc
import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import mlkedft as mk
from mlkedft.files import archive
from mlkedft.files.kinds import FIELDS

VERSION_1 = Path(__file__).parent / "data" / "version_1"
FIRST_KINDS = sorted({path.stem for path in VERSION_1.iterdir()} - {"expected"})
GRID = mk.Grid(48)


def answers(obj, potential, density):
    """Everything that a user can ask of `obj`, as named arrays."""
    if isinstance(obj, mk.LocalPCA):
        return {"project": obj.project(density, potential)}
    if isinstance(obj, mk.DensityMap):
        return {"predict": obj.predict(potential)}
    if hasattr(obj, "predict"):
        methods = ("predict", "derivative", "variance", "is_reliable")
        return {method: getattr(obj, method)(density) for method in methods}
    found = {field.name: getattr(obj, field.name) for field in fields(obj)} | {"grid": obj.grid.x}
    if "history" in found:
        found["history_lengths"] = [np.size(row) for row in obj.history]
        found["history"] = np.hstack(obj.history)
    return {name: value for name, value in found.items() if value is not None}


@pytest.fixture(scope="module")
def states():
    return mk.solve(mk.GaussianDips().sample(24, seed=5, grid=GRID), 2, orbitals=True)


@pytest.fixture(scope="module")
def objects(states):
    train = states[:20]
    data = train.density, train.kinetic_energy
    transferable = mk.TransferableFunctional().fit(*data, potential=train.potential)
    found = mk.minimize_energy(transferable, states.potential[:3], 2)
    return {
        "GroundStates": states[:3],
        "one ground state": mk.solve(states.potential[0], 3, box_length=2.5),
        "SearchResult": found,
        "one search": found[1],
        "KernelFunctional": mk.KernelFunctional(2.0, 1e-6).fit(*data),
        "KernelFunctionalCV": mk.KernelFunctionalCV([2.0], np.array([1e-6]), n_repeats=2).fit(
            *data
        ),
        "PauliFunctional": mk.PauliFunctional(mk.KernelFunctional(2.0, 1e-6)).fit(*data),
        "Pauli with gradients": mk.PauliFunctional(mk.GradientKernelFunctional(4)).fit(
            *data, potential=train.potential
        ),
        "GradientKernelFunctional": mk.GradientKernelFunctional(6).fit(
            *data, potential=train.potential
        ),
        "TransferableFunctional": transferable,
        "pretrained": mk.pretrained_functional(),
        "DensityMap": mk.DensityMap().fit(train.potential, train.density),
        "LocalPCA": mk.LocalPCA(train.density, n_neighbors=10, n_components=3),
    }


@pytest.fixture
def path(tmp_path):
    return tmp_path / "kept.npz"


@pytest.mark.parametrize(
    "name", [*FIRST_KINDS, "one ground state", "one search", "Pauli with gradients", "pretrained"]
)
def test_a_loaded_object_answers_exactly_as_before(objects, states, path, name):
    mk.save(objects[name], path)
    loaded = mk.load(path)
    assert type(loaded) is type(objects[name])
    assert repr(loaded) == repr(objects[name])
    before = answers(objects[name], states.potential, states.density)
    after = answers(loaded, states.potential, states.density)
    assert after.keys() == before.keys()
    for key in before:
        assert_array_equal(after[key], before[key], strict=True, err_msg=key)


@pytest.mark.parametrize("kind", FIRST_KINDS)
def test_the_format_lists_every_fitted_attribute(objects, kind):
    def fitted(names):
        return {name for name in names if name.endswith("_")}

    assert fitted(vars(objects[kind])) == fitted(FIELDS[kind])


def test_a_loaded_model_can_be_cloned_and_fitted_again(objects, states, path):
    model = objects["PauliFunctional"]
    mk.save(model, path)
    again = clone(mk.load(path)).fit(states.density[:20], states.kinetic_energy[:20])
    assert_array_equal(again.predict(states.density), model.predict(states.density))


@pytest.mark.parametrize("kind", FIRST_KINDS)
def test_version_1_files_open_for_ever(kind):
    """Never write these files again: add those of a new version beside them."""
    loaded = mk.load(VERSION_1 / f"{kind}.npz")
    assert type(loaded) is getattr(mk, kind)
    with np.load(VERSION_1 / "expected.npz") as stored:
        found = answers(loaded, stored["potential"], stored["density"])
        expected = {key.split(".")[1]: stored[key] for key in stored if key.startswith(f"{kind}.")}
    assert expected
    for key, values in expected.items():
        # The files' ridges are large, so that another CPU's rounding stays far below this.
        scale = np.abs(values.astype(float)).max()
        assert_allclose(
            np.asarray(found[key], float), values, rtol=0, atol=1e-6 * scale, err_msg=key
        )


@pytest.mark.parametrize("kind", FIRST_KINDS)
def test_a_version_1_file_can_be_saved_again_and_gains_no_box(kind, path):
    old = mk.load(VERSION_1 / f"{kind}.npz")
    mk.save(old, path)
    again = mk.load(path)
    assert vars(again).keys() == vars(old).keys()
    assert not hasattr(again, "box_length_")


def test_numpy_opens_a_file_without_pickle_and_no_suffix_is_added(objects, tmp_path):
    mk.save(objects["GroundStates"], str(tmp_path / "states"))
    with np.load(tmp_path / "states", allow_pickle=False) as arrays:
        assert_array_equal(arrays["density"], objects["GroundStates"].density)
        assert json.loads(arrays["manifest"].tobytes())["version"] == 3


def test_what_cannot_be_saved_is_refused_and_leaves_no_file(objects, path):
    class KernelFunctional(mk.KernelFunctional):
        pass

    with pytest.raises(NotFittedError):
        mk.save(mk.KernelFunctional(), path)
    with pytest.raises(ValueError, match=r"save\(obj, path\)"):
        mk.save(path, objects["GroundStates"])
    subclassed = KernelFunctional()
    vars(subclassed).update(vars(objects["KernelFunctional"]))
    with pytest.raises(ValueError, match="the package's own classes"):
        mk.save(subclassed, path)
    with pytest.raises(FileNotFoundError, match=r"nowhere/kept\.npz"):
        mk.save(objects["GroundStates"], path.parent / "nowhere" / path.name)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_an_interrupted_write_leaves_the_old_file_whole(objects, path, monkeypatch, fault):
    def fail_halfway(file, **_):
        file.write(b"PK\x03\x04 and then")
        raise fault

    mk.save(objects["GroundStates"], path)
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", fail_halfway)
    with pytest.raises(type(fault)):
        mk.save(objects["KernelFunctional"], path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_saving_again_keeps_a_link_and_the_permissions(objects, path):
    path.touch(mode=0o600)
    (link := path.with_name("link.npz")).symlink_to(path)
    mk.save(objects["GroundStates"], link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert len(mk.load(path)) == 3


def refused(path, message):
    with pytest.raises(ValueError, match=rf"Cannot load .*kept\.npz: .*{re.escape(message)}"):
        mk.load(path)


def test_foreign_files_are_refused(path):
    for content in (b"", b"x,v\n0,1\n", pickle.dumps({"weights": 1})):
        path.write_bytes(content)
        refused(path, "not a file from mlkedft.save")
    np.savez(path, density=np.ones(3))
    refused(path, "not written by mlkedft.save")
    np.savez(path, manifest=np.array([{}]))
    refused(path, "must hold real numbers")
    np.savez(path, manifest=np.frombuffer(b"[" * 100_000, np.uint8))
    refused(path, "damaged")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda manifest, arrays: manifest.update(version=4), "format version 4"),
        (lambda manifest, arrays: manifest.update(format="other"), "not written by"),
        (lambda manifest, arrays: manifest["content"].update(kind="load"), "does not know"),
        (lambda manifest, arrays: manifest["content"].update(fields={}), "is missing"),
        (lambda manifest, arrays: manifest["content"]["fields"].update(ridge_="x"), "ridge_"),
        (lambda manifest, arrays: manifest["content"]["fields"].update(extra=1), "extra"),
        (lambda manifest, arrays: manifest["content"]["fields"].update(box_length_=2), "range_"),
        (lambda manifest, arrays: arrays.pop("weights_"), "'weights_' is missing"),
        (lambda manifest, arrays: arrays.update(weights_=np.ones(3)), "weights_ is missing or"),
    ],
)
def test_edited_and_newer_files_are_refused(path, edit, message):
    with np.load(VERSION_1 / "KernelFunctional.npz") as stored:
        arrays = dict(stored)
    manifest = json.loads(arrays.pop("manifest").tobytes())
    edit(manifest, arrays)
    np.savez(path, manifest=np.frombuffer(json.dumps(manifest).encode(), np.uint8), **arrays)
    refused(path, message)


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(st.data())
def test_damage_is_refused_or_changes_nothing(tmp_path_factory, data):
    original = VERSION_1 / "GroundStates.npz"
    content = bytearray(original.read_bytes())
    path = tmp_path_factory.getbasetemp() / "kept.npz"
    # From either end, since the zip format keeps its directory at the back.
    place = data.draw(st.integers(-len(content), len(content) - 1))
    path.write_bytes(content[:place])
    refused(path, "")
    content[place] ^= data.draw(st.integers(1, 255))
    path.write_bytes(content)
    try:
        loaded = answers(mk.load(path), None, None)
    except ValueError:
        refused(path, "")
    else:
        for key, values in answers(mk.load(original), None, None).items():
            assert_array_equal(loaded[key], values)


@pytest.mark.parametrize(("shape", "message"), [((10**6, 10**6), "limit"), ((2**28,), "found 0")])
def test_a_declared_shape_is_checked_before_allocating(path, shape, message):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("manifest.npy", header.getvalue())
    tracemalloc.start()
    try:
        refused(path, message)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_the_unpacked_size_is_limited(path, monkeypatch):
    monkeypatch.setattr(archive, "MAX_FILE_BYTES", 10**6)
    np.savez_compressed(path, manifest=np.zeros(2), density=np.zeros(10**6))
    assert path.stat().st_size < 10**5
    refused(path, "bytes when unpacked")
