"""`converged` is said of a minimum, and not of a maximum or a saddle."""

import pytest
import torch

import hippa

# Each function has the minimum 0, and no slope at its start.
CASES = {
    "maximum": (lambda x: ((x**2 - 2 * x) ** 2).sum(), [1.0]),
    "beside a maximum": (lambda x: ((x**2 - 2 * x) ** 2).sum(), [1 + 1e-12]),
    "saddle between the axes": (lambda x: (x[0] * x[1] - 1) ** 2, [0.0, 0.0]),
    "saddle at the end of a symmetric descent": (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [3.0, 0.0]),
    "no curvature": (lambda x: (x[0] ** 3 + 1) ** 2, [0.0]),
    "peak with a kink": (lambda x: (x.abs() - 1).square().sum(), [0.0, 0.0]),
    "many variables": (lambda x: (x[0] * x[1] - 1) ** 2 + x[2:].square().sum(), [0.0] * 500),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_goes_on_to_the_minimum(name, dtype):
    function, start = CASES[name]
    result = hippa.minimize(function, torch.tensor(start, dtype=dtype))
    assert result.termination == "converged"
    assert result.value < 1e-8


@pytest.mark.parametrize(
    "function", [lambda x: x.square().sum(), lambda x: x.abs().sum() + 5, lambda x: x.relu().sum()]
)
def test_a_start_at_a_minimum_stays_there_at_little_cost(function):
    result = hippa.minimize(function, torch.zeros(300))
    assert result.termination == "converged"
    assert not result.x.any()
    assert result.grad_evals < 40
