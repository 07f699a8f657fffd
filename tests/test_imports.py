"""The package's modules import each other in one direction only."""

from graphlib import CycleError, TopologicalSorter

import pytest
from test_package import CHECKOUT, MODULES, imported_names


def module_graph():
    """For each module, those that it imports, also inside functions."""
    paths = {
        ".".join(path.relative_to(CHECKOUT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in MODULES
    }
    return {
        module: {
            name if name in paths else name.rpartition(".")[0] for name in imported_names(path)
        }.intersection(paths)
        for module, path in paths.items()
    }


def test_no_modules_import_each_other_in_a_circle():
    graph = module_graph()
    TopologicalSorter(graph).prepare()

    graph["mlkedft.functionals.sums"].add("mlkedft.functionals.base")
    with pytest.raises(CycleError):
        TopologicalSorter(graph).prepare()
