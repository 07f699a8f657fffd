"""Functionals of the user's own: classes, adapters, sums, and the scorecard."""

import json
import re
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.compose import make_column_transformer
from sklearn.decomposition import TruncatedSVD
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import VarianceThreshold
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import mlkedft as mk
from mlkedft.cli import main
from mlkedft.exact.grid import BoxScaling

GRID = mk.Grid(81, 10)
WELL = 0.3 * (GRID.x - 4.5) ** 2
DOCS = Path(__file__).parents[1] / "docs"


def energy(n, grid):
    """T_W, a local term, and a contact term that breaks coordinate scaling."""
    return np.sum(np.diff(np.sqrt(n)) ** 2) / (2 * grid.spacing) + grid.integrate(n**3 + n**2 / 2)


def slope(n, grid):
    root = np.sqrt(n)
    return np.pad(-np.diff(root, 2) / (2 * grid.spacing**2 * root[1:-1]), 1) + 3 * n**2 + n


class InTrueBox:
    def predict(self, n, box_length=1.0):
        return energy(n, mk.Grid(len(n), box_length))

    def derivative(self, n, *, box_length):
        return slope(n, mk.Grid(len(n), box_length))

    def is_reliable(self, n, box_length):
        return abs(mk.Grid(len(n), box_length).integrate(n) - 3) < 1e-6 and box_length == 10


class InUnitBox:
    def __init__(self, contact):
        self.extra = contact - 0.5

    def predict(self, n):
        return energy(n, mk.Grid(len(n))) + self.extra * mk.Grid(len(n)).integrate(n**2)

    def derivative(self, n):
        return slope(n, mk.Grid(len(n))) + 2 * self.extra * n


@pytest.fixture(scope="module")
def lowest():
    """The least energy of three particles in the well, by SciPy and in the true box."""

    def total(root):
        n = np.pad(3 * root**2 / (root @ root * GRID.spacing), 1)
        return energy(n, GRID) + GRID.integrate(n * WELL)

    return minimize(total, np.exp(-WELL[1:-1] / 2), method="L-BFGS-B", options={"ftol": 1e-13}).fun


@pytest.mark.parametrize(
    "functional",
    [
        InTrueBox(),
        mk.as_functional(energy),
        mk.as_functional(energy, slope),
        0.25 * mk.as_functional(energy) + 0.75 * mk.as_functional(InTrueBox()),
    ],
    ids=["class", "function", "with derivative", "sum"],
)
def test_a_functional_that_does_not_scale_gets_true_densities(functional, lowest):
    found = mk.minimize_energy(functional, WELL, 3, box_length=10)
    assert found.converged
    assert found.reliable == isinstance(functional, InTrueBox)
    assert abs(found.energy - lowest) < 1e-6


def test_a_class_without_box_length_is_warned_of_only_if_it_breaks_scaling():
    for functional in InUnitBox(0.5), InUnitBox(0.5) + 0.1 * mk.LocalDensity():
        with pytest.warns(mk.SearchWarning, match="breaks coordinate scaling.*box_length"):
            mk.minimize_energy(functional, 0.3 * np.linspace(-5, 5, 301) ** 2, 3, box_length=10)
    assert mk.minimize_energy(InUnitBox(0.5), WELL, 3).converged
    for n_points in 41, 301:
        assert mk.minimize_energy(InUnitBox(0), np.zeros(n_points), 3, box_length=10).converged


def test_numerical_derivatives():
    density = mk.solve(WELL, 3, box_length=10).density
    found = mk.as_functional(energy).derivative(density, box_length=10)
    assert_allclose(found[density > 1e-6], slope(density, GRID)[density > 1e-6], atol=1e-5)
    single = mk.as_functional(lambda n, grid: float(np.float32(grid.integrate(n**3))))
    assert_allclose(single.derivative(density, box_length=10), 3 * density**2, atol=2e-3)


def test_a_numerical_derivative_copes_with_empty_tails():
    cubic, potential = mk.as_functional(lambda n, grid: grid.integrate(n**3)), 20 * WELL
    found, wanted = (
        mk.minimize_energy(mk.VonWeizsacker() + part, potential, 2, box_length=10)
        for part in (cubic, 6 / np.pi**2 * mk.LocalDensity())
    )
    assert found.converged
    assert abs(found.energy - wanted.energy) < 1e-9


def test_a_wrong_derivative_in_a_sum_is_named():
    wrong = mk.as_functional(lambda n, grid: 9 * grid.integrate(n**3), lambda n, grid: -(n**2))
    with pytest.warns(mk.SearchWarning, match="does not match"):
        assert not mk.minimize_energy(mk.VonWeizsacker() + wrong, WELL, 2).converged


def test_kernel_ridge_from_scikit_learn_is_searched(published, narrow):
    train, test = published(1), narrow(1)[:2]
    model = KernelRidge(alpha=1e-12, kernel="rbf", gamma=1 / (2 * 15**2))
    functional = mk.as_functional(model.fit(train.density, train.kinetic_energy))
    found = mk.minimize_energy(functional, test.potential, 1, projection=mk.LocalPCA(train.density))
    assert found.converged.all()
    assert np.abs(found.energy - test.energy).max() * mk.HARTREE_TO_KCAL < 1.5
    with pytest.warns(mk.SearchWarning, match="LocalPCA"):
        mk.minimize_energy(functional, test.potential[0], 1, max_iterations=1)


@pytest.mark.parametrize("trained_in", [1, 2, 10])
def test_a_regressor_finds_its_box(trained_in):
    unit = mk.solve(mk.GaussianDips().sample(60, seed=0, grid=mk.Grid(60)), 2)
    model = make_pipeline(StandardScaler(), Ridge(1e-3))
    model.fit(unit.density / trained_in, unit.kinetic_energy / trained_in**2)
    used_in = 2 if trained_in == 1 else trained_in
    for functional, length in (
        (mk.as_functional(model), used_in),
        (mk.as_functional(model, box_length=trained_in), 5),
    ):
        found = functional.predict(unit.density / length, box_length=length)
        assert_allclose(found * length**2, model.predict(unit.density / trained_in) * trained_in**2)
        derivative = functional.derivative(unit.density[0] / length, box_length=length)
        weights = model[1].coef_ / model[0].scale_ * 59 * trained_in / length**2
        assert_allclose(derivative[1:-1], weights[1:-1], rtol=1e-6, atol=1e-6)


def test_a_pipeline_of_integrals_needs_no_projection():
    grid = mk.Grid(60)
    states = mk.solve(mk.GaussianDips().sample(20, seed=0, grid=grid), 2)
    features = FunctionTransformer(lambda rows: grid.integrate(np.sqrt(rows) ** 6)[:, None])
    model = make_pipeline(features, LinearRegression()).fit(
        states.density, mk.LocalDensity().predict(states.density)
    )
    found, wanted = (
        mk.minimize_energy(mk.VonWeizsacker() + part, states.potential[0], 2)
        for part in (mk.as_functional(model), mk.LocalDensity())
    )
    assert abs(found.energy - wanted.energy) < 1e-6


@pytest.mark.parametrize(
    "first",
    [
        VarianceThreshold(),
        TruncatedSVD(3, random_state=0),
        "passthrough",
        Nystroem(n_components=5, random_state=0),
        FunctionTransformer(lambda rows: rows[:, 1:-1]),
        FunctionTransformer(lambda rows: rows[:, ::5]),
        make_union(TruncatedSVD(2, random_state=0), FunctionTransformer(lambda rows: rows[:, [9]])),
    ],
    ids=lambda first: type(first).__name__,
)
def test_a_pipeline_that_learns_from_the_grid_needs_a_projection(first):
    states = mk.solve(mk.GaussianDips().sample(20, seed=0, grid=mk.Grid(60)), 1)
    model = make_pipeline(first, KernelRidge(1e-6, kernel="rbf"))
    model.fit(states.density, states.kinetic_energy)
    with pytest.warns(mk.SearchWarning, match="projection="):
        mk.minimize_energy(mk.as_functional(model), states.potential[0], 1, max_iterations=2)


def test_a_pipeline_that_names_its_columns():
    pandas = pytest.importorskip("pandas")
    states = mk.solve(mk.GaussianDips().sample(20, seed=0, grid=mk.Grid(60)), 1)
    table = pandas.DataFrame(states.density).add_prefix("n")
    inside = make_column_transformer((StandardScaler(), list(table.columns[1:-1])))
    model = make_pipeline(inside, Ridge()).fit(table, states.kinetic_energy)
    functional = mk.as_functional(model)
    assert_allclose(functional.predict(states.density), model.predict(table))
    weights = model[1].coef_ / model[0].transformers_[0][1].scale_ * 59
    assert_allclose(functional.derivative(states.density[0])[1:-1], weights, rtol=1e-6)
    assert functional.needs_projection()


def test_a_formula_in_a_sum_sees_the_origin_of_its_box():
    field = mk.as_functional(lambda n, grid: grid.integrate(n * grid.x))
    box, density = BoxScaling(4, -7), 2 * np.sin(np.pi * mk.Grid(41).x[None]) ** 2
    energy, derivative = (field + 2 * field).for_search(box).energy_and_derivative(density)
    assert_allclose(box.energy(energy), 3 * -5)
    assert_allclose(box.energy(derivative[0]), 3 * mk.Grid(41, 4, -7).x, atol=1e-4)


def test_what_cannot_be_adapted():
    density = np.sin(np.pi * mk.Grid(20).x) ** 2
    for given in 3, "text", KernelRidge, lambda n: n.sum():
        with pytest.raises(ValueError, match="model must be"):
            mk.as_functional(given)
    with pytest.raises(NotFittedError):
        mk.as_functional(KernelRidge())
    with pytest.raises(ValueError, match=r"must return shape \(\)"):
        mk.as_functional(lambda n, grid: n**3).predict(density)
    with pytest.raises(ValueError, match="real numbers, found NoneType"):
        mk.as_functional(lambda n, grid: None).predict(density)
    with pytest.raises(ValueError, match="grid of 20 points"):
        mk.as_functional(Ridge().fit(np.eye(30), np.ones(30))).predict(density)


def test_arithmetic():
    local, weizsacker = mk.LocalDensity(), mk.VonWeizsacker()
    mixed = sum([np.float64(3) * local, -weizsacker / 2]) - 2 * (local - weizsacker)
    density = mk.solve([WELL, 2 * WELL], 2, box_length=10).density
    for method in "predict", "derivative":
        first, second, both = (
            getattr(each, method)(density, box_length=10) for each in (local, weizsacker, mixed)
        )
        assert_allclose(both, first + 1.5 * second, atol=1e-10)
    assert mixed.weizsacker_weight() == 1.5
    for bad in (lambda: local * weizsacker), (lambda: local + 1), (lambda: local * "2"):
        with pytest.raises(TypeError):
            bad()
    with pytest.raises(ValueError, match="finite"):
        np.nan * local


def test_a_sum_keeps_what_its_parts_offer(published, narrow):
    train, potential = published(2), narrow(2).potential[0]
    gradient = mk.GradientKernelFunctional().fit(
        train.density, train.kinetic_energy, potential=train.potential
    )
    kernel = mk.KernelFunctional().fit(train.density, train.kinetic_energy)
    for model, projection in (
        (gradient, None),
        (mk.pretrained_functional(), None),
        (mk.ExactFunctional(), None),
    ):
        alone, halves = (
            mk.minimize_energy(each, potential, 2, projection=projection)
            for each in (model, model / 2 + model / 2)
        )
        assert_allclose(halves.energy, alone.energy, atol=1e-6)
        assert halves.reliable
    assert (kernel + mk.VonWeizsacker()).needs_projection()
    assert not (0 * kernel + mk.VonWeizsacker()).needs_projection()
    assert (1 * kernel).is_reliable(train.density).all()
    assert not (2 * kernel).is_reliable(train.density).any()


def test_a_sum_is_saved_where_its_parts_are(tmp_path):
    mixed = (
        0.5 * mk.pretrained_functional() + 0.3 * mk.ExactFunctional() - mk.GradientExpansion(0.1)
    )
    mk.save(mixed, tmp_path / "sum.npz")
    density = mk.solve(WELL, 2).density
    assert mk.load(tmp_path / "sum.npz").predict(density) == mixed.predict(density)
    with pytest.raises(ValueError, match="cannot be saved"):
        mk.save(mixed + mk.as_functional(energy), tmp_path / "sum.npz")


def quick_card(functional, n_particles=None, **options):
    options = {
        "families": ["narrow", "lattice"],
        "n_each": 2,
        "grid": mk.Grid(151),
        "time_limit": None,
    } | options
    return mk.scorecard(functional, n_particles, **options)


def broken(card):
    return {each.name for each in card.conditions if not each.holds}


def test_the_exact_functional_has_a_clean_card():
    card = quick_card(mk.ExactFunctional())
    assert not broken(card)
    for family in card.families:
        assert max(family.exact.maximum, family.total.maximum) < 1e-3
        assert family.kinetic.reliable == family.kinetic.right == 2


def local(n, grid):
    return 0.3 * grid.integrate(n**3)


@pytest.mark.parametrize(
    ("extra", "derivative", "faults"),
    [
        (local, None, set()),
        (lambda n, grid: -local(n, grid), None, {"T ≥ T_W"}),
        (lambda n, grid: grid.integrate(n**2), None, {"coordinate scaling"}),
        (lambda n, grid: local(n, grid) * grid.integrate(n), None, {"size consistency"}),
        (
            lambda n, grid: (
                local(n, grid)
                + 0.01 * grid.integrate(np.gradient(n, grid.spacing) ** 3 / (n**3 + 1e-9))
            ),
            None,
            {"mirror symmetry"},
        ),
        (local, lambda n, grid: n**2, {"derivative"}),
    ],
)
def test_each_condition_sees_its_own_fault(extra, derivative, faults):
    from mlkedft.study.scorecard.conditions import check_conditions

    found = check_conditions(
        mk.VonWeizsacker() + mk.as_functional(extra, derivative), mk.Grid(301), (2,)
    )
    failed = {each.name for each in found if not each.holds}
    assert failed >= faults | {"one particle"}
    assert "mirror symmetry" in faults or failed == faults | {"one particle"}


def test_the_card_agrees_with_errors_taken_by_hand():
    potentials = np.outer([1, 2, 3], WELL)
    card = mk.scorecard(
        mk.VonWeizsacker(), 2, families={"<wells>": potentials}, grid=GRID, time_limit=None
    )
    states, lowest = (mk.solve(potentials, count, box_length=10) for count in (2, 1))
    errors = states.kinetic_energy - mk.VonWeizsacker().predict(states.density, box_length=10)
    assert_allclose(card["<wells>"].exact.mean, errors.mean() * mk.HARTREE_TO_KCAL)
    assert_allclose(
        card["<wells>"].total.maximum,
        np.max(states.energy - 2 * lowest.energy) * mk.HARTREE_TO_KCAL,
    )
    assert "&lt;wells&gt;" in card._repr_html_()
    assert f"{card['<wells>'].exact.median:.0f}" in str(card)
    assert "\n" not in repr(card)
    assert [label.get_text() for label in card.plot().get_yticklabels()] == ["<wells>"]


def test_alarms_are_counted():
    class Sure(mk.LocalDensity):
        def is_reliable(self, density):
            return True

    class Unsure(mk.VonWeizsacker):
        def is_reliable(self, density):
            return False

    assert quick_card(Sure(), 1)["narrow"].exact.missed == 2
    family = quick_card(Unsure(), 1)["narrow"]
    assert family.exact.false_alarms == family.kinetic.false_alarms == 2


def test_raising_and_diverging_are_entries():
    def fussy(n, grid):
        if n.max() > 20:
            raise RuntimeError("too\ndense")
        return energy(n, grid)

    families = {"flat": np.zeros(151), "pit": 1e6 * (mk.Grid(151).x - 0.5) ** 2}
    card = quick_card(mk.as_functional(fussy, slope), 2, families=families)
    assert card["flat"].total.converged == 1
    assert card["pit"].exact_note == card["pit"].search_note == "1 raised RuntimeError: too dense"
    assert str(card).count("too dense") == 1
    assert "did not converge" in quick_card(mk.GradientExpansion(), n_each=1)["narrow"].search_note
    lost = quick_card(mk.as_functional(lambda n, grid: np.nan, lambda n, grid: n), n_each=1)
    assert len(broken(lost)) == 6
    assert "not finite" in str(lost)
    assert lost.plot().has_data()


def test_a_slow_functional_is_cut_short():
    def slow(n, grid):
        time.sleep(1e-3)
        return energy(n, grid)

    card = quick_card(mk.as_functional(slow), 2, time_limit=0.01, grid=mk.Grid(31))
    assert card["narrow"].exact.count == 1
    assert card["narrow"].total is None
    assert "out of time" in str(card)


def test_a_fitted_model_is_scored_where_it_was_fitted():
    grid = mk.Grid(120, 3)
    train = mk.solve(mk.GaussianDips().sample(100, seed=0, grid=mk.Grid(120)) / 9, 3, box_length=3)
    model = mk.KernelFunctionalCV(n_repeats=1).fit(
        train.density, train.kinetic_energy, box_length=3
    )
    card = mk.scorecard(model, families="narrow", n_each=3, time_limit=None)
    assert (card.grid, card.n_particles) == (grid, (3,))
    assert card["narrow"].total.median < 1
    assert "mirror symmetry" in broken(card)
    with pytest.raises(ValueError, match="no family 'wide'"):
        mk.scorecard(model, families=["wide"])


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    line = ["score", "--families", "narrow", "soft-coulomb", "--count", "2", "--time-limit", "inf"]
    assert main([*line, "--json", "--out", "card.npz", "--plot", "card.png"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (
        found["results"][1]["total_maximum_kcal"]
        == mk.load("card.npz")["soft Coulomb"].total.maximum
        < 1
    )
    assert main([*line, "--model", "local", "--out", "card.csv"]) == 0
    assert "size consistency" in capsys.readouterr().out
    assert len(Path("card.csv").read_text().splitlines()) == 3


def run_examples(page, wants_torch):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL):
        if wants_torch or "torch" not in code:
            exec(code, names)
    return names


def test_the_examples_of_inversion():
    names = run_examples("inversion.md", False)
    assert_allclose(names["found"].kinetic_energy, 1, atol=1e-5)
    assert_allclose(names["searched"].energy, 2, atol=1e-5)


@pytest.mark.slow
def test_the_examples_of_own_functionals():
    torch = pytest.importorskip("torch")
    names = run_examples("your-functional.md", True)
    assert_allclose(names["by_class"].energy, names["by_function"].energy, atol=1e-8)
    assert abs(names["by_regressor"].energy - names["exact"].energy) * mk.HARTREE_TO_KCAL < 1.5
    assert names["by_network"].converged
    assert abs(names["by_network"].energy / names["test"].energy - 1) < 0.01
    density, network = names["test"].density, names["network"]
    numerical = mk.as_functional(lambda n, grid: network(torch.as_tensor(n), grid).item())
    assert_allclose(
        mk.as_functional(network).derivative(density)[1:-1],
        numerical.derivative(density)[1:-1],
        atol=1e-3,
    )
