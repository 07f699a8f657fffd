"""The package as a whole: its names, layers, notebooks and figures, and the README's example."""

import ast
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import mlkedft as mk

LAYERS = [
    "utils",
    "exact",
    "functionals",
    "orbital_free",
    "systems",
    "xc",
    "many_body",
    "molecules",
    "atoms",
    "ase",
    "training",
    "files",
    "plots",
    "study",
    "commands",
    "cli",
    "__main__",
]
CHECKOUT = Path(__file__).parents[1]
PACKAGE = CHECKOUT / "mlkedft"
MODULES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py", PACKAGE / "_modidx.py"})
NOTEBOOKS = sorted(set(CHECKOUT.glob("nbs/**/*.ipynb")) - set(CHECKOUT.glob("nbs/**/.*/*")))
CHAPTERS = [path for path in NOTEBOOKS if path.parent.name == "nbs"]


def short(path):
    return path.relative_to(CHECKOUT).as_posix()


def cells(path, kind):
    found = json.loads(path.read_text("utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in found if cell["cell_type"] == kind]


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(mk, name).__doc__ for name in mk.__all__)
    assert set(mk.__all__) <= set(dir(mk))
    with pytest.raises(AttributeError, match="no attribute 'solver'"):
        _ = mk.solver


@pytest.mark.parametrize("name", sorted(set(mk.__all__) - {"HARTREE_TO_KCAL", "plots"}))
def test_every_public_name_has_an_example(name):
    assert ">>> " in getattr(mk, name).__doc__  # pytest runs them, as doctests


def test_importing_the_package_loads_no_library():
    script = "import sys, mlkedft; assert not {'numpy', 'numba', 'sklearn'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def imported_names(path):
    """The dotted names that a module imports, also inside functions."""
    package = path.relative_to(CHECKOUT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else ()
            for alias in node.names:
                yield ".".join(filter(None, [*start, node.module, alias.name]))


@pytest.mark.parametrize("path", MODULES, ids=short)
def test_a_module_says_what_it_is_for_and_imports_only_from_earlier_layers(path):
    tree = ast.parse(path.read_text("utf-8"))
    assert 1 <= len(ast.get_docstring(tree).splitlines()) <= 3
    own = LAYERS.index(path.relative_to(PACKAGE).with_suffix("").parts[0])
    for name in imported_names(path):
        top, layer, *_ = [*name.split("."), ""]
        assert top != "mlkedft" or layer not in LAYERS[own + 1 :], name
    # nbdev makes the notebooks' absolute imports relative, but passes over one that is wrapped.
    imports = [node for node in tree.body if isinstance(node, ast.ImportFrom) and not node.level]
    assert not [node.module for node in imports if node.module.startswith("mlkedft")]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=short)
def test_a_notebook_opens_with_its_title_and_stands_where_its_module_does(path):
    assert re.match(r"# .+\n\n> ", cells(path, "markdown")[0])
    assert not cells(path, "raw")
    if path not in CHAPTERS and (
        module := re.search(r"default_exp: (\S+)", "\n".join(cells(path, "code")))
    ):
        # nbdev and Quarto pass over files whose names begin with an underscore.
        stem = module[1].replace("__init__", "index").replace("__main__", "main")
        assert short(path) == f"nbs/support/{stem.replace('.', '/')}.ipynb"


@pytest.mark.parametrize("path", CHAPTERS, ids=short)
def test_a_chapter_has_short_cells_and_its_imports_apart(path):
    for source in cells(path, "code"):
        assert sum(bool(line) and line[0] != "#" for line in source.splitlines()) <= 60
        # nbdev-docs runs the cells that import, and skips those that they might depend on.
        is_import = [
            isinstance(node, ast.Import | ast.ImportFrom) for node in ast.parse(source).body
        ]
        assert all(is_import) or not any(is_import), source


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
    readme = (CHECKOUT / "README.md").read_text("utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", readme, flags=re.DOTALL)
    names = {}
    exec(example, names)
    assert names["error"] < 0.3
    assert abs(names["learned"].energy - names["truth"].energy) * mk.HARTREE_TO_KCAL < 1
    assert abs(names["found"].energy - names["reference"].energy) * mk.HARTREE_TO_KCAL < 0.3
