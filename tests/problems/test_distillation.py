import numpy as np
import pytest
import torch
from sklearn.linear_model import RidgeCV

from hippa.problems import distillation
from hippa.problems.distillation import Distillation
from hippa.problems.ridge import cross_validated_ridge


@pytest.mark.parametrize("intercept", [False, True])
def test_value_and_gradient_match_autograd(loss, noisy_pairs, intercept, monkeypatch):
    monkeypatch.setattr(distillation, "BLOCK_ROWS", 50)
    source, target = noisy_pairs
    problem = Distillation(source, target, loss, intercept, ridge=0.3)
    x = torch.randn(3, 4 + intercept, dtype=torch.float64, requires_grad=True)
    weight, bias = problem.unpack(x)
    value = loss(source @ weight.T + bias, target) + 0.15 * weight.square().sum()
    point = problem.evaluate(x.detach())
    assert point.value == pytest.approx(value.item())
    torch.testing.assert_close(point.gradient, torch.autograd.grad(value, x)[0])
    torch.testing.assert_close(problem.pack(weight, bias), x)


def test_the_majorizer_lies_above_the_objective(loss, noisy_pairs):
    problem = Distillation(*noisy_pairs, loss, intercept=True, ridge=0.1)
    for size in torch.logspace(-3, 1, 40):
        x, step = torch.randn(2, 3, 5, dtype=torch.float64) * size
        point = problem.evaluate(x)
        bound = point.value + ((point.gradient + step @ point.curvature() / 2) * step).sum()
        assert problem.evaluate(x + step).value <= bound + 1e-10


def test_the_ridge_is_near_scikit_learns_leave_one_out_choice():
    torch.manual_seed(1)
    source = torch.randn(300, 30) + 5
    target = source @ torch.randn(30, 10) + 8 * torch.randn(300, 10)
    alpha = RidgeCV(np.logspace(-2, 4, 61)).fit(source.double(), target.double()).alpha_
    assert 300 * cross_validated_ridge(source, target, torch.ones(300), True) == pytest.approx(alpha, rel=0.4)


@pytest.mark.parametrize("intercept", [False, True])
def test_the_ridge_is_the_same_in_blocks(intercept, monkeypatch):
    torch.manual_seed(0)
    source, weights = torch.randn(100, 30) + torch.linspace(0, 5, 100)[:, None], torch.rand(100)
    target = source @ torch.randn(30, 10) + 8 * torch.randn(100, 10)
    whole = cross_validated_ridge(source, target, weights, intercept)
    monkeypatch.setattr("hippa.utils.blocks.BLOCK_SIZE", 7 * 40)
    assert cross_validated_ridge(source, target, weights, intercept) == pytest.approx(whole, rel=1e-9)
