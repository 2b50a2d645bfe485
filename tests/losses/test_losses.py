import math

import pytest
import torch

from hippa import losses
from hippa.errors import InputError


@pytest.mark.parametrize(
    ("module", "expected"),
    [
        (losses.SQC(2, 0.1), 2 + 2.5),
        (losses.SQC(6, 0.1), 5 + 2.5),
        (losses.MSE(), 12.5),
        (losses.Huber(2), 2 * (5 - 1)),
        (losses.Huber(6), 12.5),
        (losses.PseudoHuber(2), 4 * (math.sqrt(1 + 25 / 4) - 1)),
        (losses.Cauchy(2), 2 * math.log(1 + 25 / 4)),
        (losses.Welsch(2), 2 * (1 - math.exp(-25 / 4))),
    ],
)
def test_the_papers_formulas(module, expected):
    assert module(torch.tensor([[3.0, 4.0]]), torch.zeros(1, 2)).item() == pytest.approx(expected)


def test_weight_is_the_slope_over_the_norm(loss):
    r = torch.linspace(0.01, 5, 77, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(loss.profile(r).sum(), r)
    torch.testing.assert_close(loss.weight(r), slope / r)


def test_gradient_at_a_zero_residual_is_zero(loss):
    prediction = torch.ones(3, 2, requires_grad=True)
    loss(prediction, torch.ones(3, 2)).backward()
    assert torch.equal(prediction.grad, torch.zeros(3, 2))


@pytest.mark.parametrize(("reduction", "expected"), [("none", [1, 4]), ("sum", 5), ("mean", 2.5)])
def test_reductions(reduction, expected):
    value = losses.MSE(reduction=reduction)(torch.tensor([[1.0, 1], [2, 2]]), torch.zeros(2, 2))
    assert value.tolist() == pytest.approx(expected)


def test_scales_are_quantiles_unless_given():
    norms = torch.arange(11.0)
    assert losses.SQC.calibrated(norms, 0.7, 0.07).scales() == pytest.approx({"tau": 7, "mu": 0.01})
    assert losses.Huber.calibrated(norms, 0.5).scale == 5
    assert losses.Huber.calibrated(norms, 0.5, scale=2).scale == 2
    with pytest.raises(InputError, match="zero"):
        losses.Huber.calibrated(norms * 0, 0.5)
