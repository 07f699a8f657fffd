"""The package as a whole: its names, its layers, its figures and the README's example."""

import ast
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import mlkedft as mk

LAYERS = [
    "utils",
    "exact",
    "functionals",
    "orbital_free",
    "files",
    "plots",
    "study",
    "commands",
    "cli",
]


def test_every_public_name_loads_and_is_documented():
    assert set(mk.__all__) == {*mk._HOMES, "plots"}
    assert all(getattr(mk, name).__doc__ for name in mk.__all__)
    with pytest.raises(AttributeError, match="no attribute 'solver'"):
        _ = mk.solver


def test_imports_run_one_way():
    root = Path(mk.__file__).parent
    for path in root.glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module and node.level != 1:
                target = node.module.removeprefix("mlkedft.").split(".")[0]
                if target in LAYERS:
                    assert LAYERS.index(target) <= LAYERS.index(path.parent.name), path


@pytest.mark.parametrize("name", mk.plots.__all__)
def test_every_plot_takes_axes(name):
    assert inspect.signature(getattr(mk.plots, name)).parameters["ax"].default is None


def test_plots_draw_a_users_model_on_the_given_axes():
    grid = mk.Grid(150, box_length=2)
    states = mk.solve(
        mk.GaussianDips(center=(0.9, 1.1)).sample(80, seed=0, grid=grid), 2, box_length=2
    )
    train, state = states[:60], states[-1]
    model = mk.KernelFunctionalCV(n_repeats=2).fit(
        train.density, train.kinetic_energy, box_length=2
    )
    projection = mk.LocalPCA(train.density, box_length=2)
    for function, arguments in [
        (mk.plots.derivative, (model, state, projection)),
        (mk.plots.error_against_variance, (model, {"test": states[60:]})),
        (mk.plots.validation_errors, (model,)),
    ]:
        _, ax = plt.subplots()
        assert function(*arguments, ax=ax) is ax
        assert ax.has_data()
        assert ax.get_xlabel()
        assert ax.get_ylabel()
    assert mk.plots.derivative(model, state).lines[0].get_xdata()[-1] == grid.x[-2]


def test_the_example_in_the_readme():
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", readme, flags=re.DOTALL)
    names = {}
    exec(example, names)
    assert names["error"] < 0.3
    assert abs(names["found"].energy - names["exact"].energy) * mk.HARTREE_TO_KCAL < 0.3
