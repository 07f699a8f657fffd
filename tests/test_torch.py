"""PyTorch modules and functions of tensors as functionals."""

import subprocess
import sys
from copy import deepcopy

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlkedft as mk

torch = pytest.importorskip("torch")
nn = torch.nn

GRID = mk.Grid(61, 10)
WELL = 0.3 * (GRID.x - 4.5) ** 2
DENSITY = mk.solve(WELL, 2, box_length=10).density


class Local(nn.Module):
    """∫n³F(n) dx, in single precision and in training mode."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        layers = nn.Linear(1, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Dropout(0.5), nn.Linear(4, 1)
        self.layers = nn.Sequential(*layers)

    def forward(self, n, grid):
        return grid.integrate(n**3 * self.layers(n[:, None])[:, 0].exp())


def in_numpy(network):
    """The same function, for differences."""
    exact = deepcopy(network).double().eval()
    return mk.as_functional(lambda n, grid: exact(torch.as_tensor(n), grid).item())


def search(functional):
    return mk.minimize_energy(mk.VonWeizsacker() + functional, WELL, 2, box_length=10)


@pytest.mark.parametrize(
    "function",
    [
        lambda n, grid: torch.sum(n**3 * grid.x) * grid.spacing,
        lambda n, grid: grid.integrate(n.pow(3) * torch.from_numpy(grid.x)),
        lambda n, grid: (
            torch.trapezoid(torch.as_tensor(n) ** 3 * torch.as_tensor(grid.x))[None] * grid.spacing
        ),
        lambda n, grid: grid.integrate(n.sqrt_() ** 6 * grid.x),
    ],
)
def test_a_function_of_tensors_has_torchs_derivative(function):
    functional = mk.as_functional(function)
    with torch.no_grad():
        derivative = functional.derivative([DENSITY, DENSITY], box_length=10)[1]
    assert_allclose(derivative[1:-1], (3 * DENSITY**2 * GRID.x)[1:-1], rtol=1e-12)
    assert np.isfinite(derivative).all()
    assert_allclose(functional.predict(DENSITY, box_length=10), GRID.integrate(DENSITY**3 * GRID.x))


def test_a_cut_graph_falls_back_on_differences():
    weight = torch.ones((), dtype=torch.float64, requires_grad=True)
    for function in (
        lambda n, grid: weight * grid.integrate(torch.tensor(n.tolist(), dtype=weight.dtype) ** 3),
        lambda n, grid: grid.integrate(n.detach() ** 3),
    ):
        derivative = mk.as_functional(function).derivative(DENSITY, box_length=10)
        assert_allclose(derivative, 3 * DENSITY**2, atol=1e-5)


def test_a_module_is_searched_in_evaluation_mode_and_left_as_it_was():
    network = Local()
    network.layers[2].eval()
    before, modes = deepcopy(network.state_dict()), [part.training for part in network.modules()]
    found = search(mk.as_functional(network))
    assert found.converged
    reference = in_numpy(network)
    assert_allclose(
        mk.as_functional(network).derivative(found.density, box_length=10),
        reference.derivative(found.density, box_length=10),
        atol=1e-5,
    )
    assert [part.training for part in network.modules()] == modes
    for name, value in network.state_dict().items():
        assert value.dtype == before[name].dtype
        assert torch.equal(value, before[name])
    assert all(weight.grad is None for weight in network.parameters())


def test_a_network_inside_a_function_is_in_evaluation_mode_and_its_precision_is_named():
    network = Local()
    functional = mk.as_functional(lambda n, grid: network(n, grid))
    expected = in_numpy(network).predict(DENSITY, box_length=10)
    assert_allclose(functional.predict(DENSITY, box_length=10), expected, rtol=1e-5)
    assert network.training
    with pytest.warns(mk.SearchWarning, match="single precision"):
        mk.minimize_energy(mk.VonWeizsacker() + functional, WELL, 2, box_length=10, tolerance=1e-10)
    network.double()
    assert search(mk.as_functional(lambda n, grid: network(n, grid))).converged


def test_a_network_of_the_density_alone_stands_for_a_regressor():
    network = nn.Sequential(nn.Flatten(), nn.Linear(61, 1))
    functional = mk.as_functional(network, box_length=10)
    weights = network[1].weight.detach().double().numpy()[0]
    derivative = functional.derivative(2 * DENSITY, box_length=5)
    assert_allclose(derivative[1:-1], 4 * weights[1:-1] / GRID.spacing)
    with pytest.warns(mk.SearchWarning, match="projection="):
        mk.minimize_energy(functional, WELL, 2, box_length=10, max_iterations=2)
    with pytest.raises(ValueError, match="grid of 31 points"):
        mk.as_functional(network).predict(DENSITY[::2])


def test_a_fault_in_the_model_is_shown():
    with pytest.raises(ValueError, match=r"must return shape \(\)"):
        mk.as_functional(lambda n, grid: n.pow(3)).derivative(DENSITY)
    with pytest.raises(AttributeError, match="no attribute 'misspelled'"):
        mk.as_functional(lambda n, grid: n.pow(3).misspelled()).predict(DENSITY)


def test_a_plain_function_does_not_import_torch():
    script = (
        "import sys, mlkedft as mk; mk.as_functional(lambda n, g: n.sum()).derivative([0, 2, 0]); "
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
