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


KINDS = [losses.SQC, losses.Anisotropic, losses.Huber, losses.PseudoHuber, losses.Cauchy, losses.Welsch]
# Each loss by the textbook, as a function of the norm and the scale, in float64.
FORMULAS = {
    losses.SQC: lambda r, c: r.clamp_max(c) + 0.05 * r**2,
    losses.Huber: lambda r, c: torch.where(r < c, r**2 / 2, c * (r - c / 2)),
    losses.PseudoHuber: lambda r, c: c**2 * torch.expm1(torch.log1p((r / c) ** 2) / 2),
    losses.Cauchy: lambda r, c: c**2 / 2 * torch.log1p((r / c) ** 2),
    losses.Welsch: lambda r, c: -(c**2) / 2 * torch.expm1(-((r / c) ** 2)),
}


@pytest.mark.parametrize("kind", FORMULAS)
@pytest.mark.parametrize("scale", [0.01, 300])
@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize(
    ("dtype", "size"),
    [(torch.float16, size) for size in (1e-3, 30, 1e4)]
    + [(dtype, size) for dtype in (torch.bfloat16, torch.float32) for size in (1e-22, 1, 1e20)],
)
def test_values_and_gradients_match_float64_wherever_they_fit(kind, scale, autocast, dtype, size):
    torch.manual_seed(0)
    prediction = (size * torch.randn(6, 50)).to(dtype).requires_grad_()
    exact = prediction.detach().double().requires_grad_()
    expected = FORMULAS[kind](exact.square().sum(1).sqrt(), scale).mean()
    with torch.autocast("cpu", torch.float16, enabled=autocast):
        value = kind(scale)(prediction, torch.zeros_like(prediction))
    assert value.dtype == (torch.float32 if autocast else dtype)
    (value + expected).backward()
    for ours, theirs in ((value, expected), (prediction.grad, exact.grad)):
        limits = torch.finfo(ours.dtype)
        torch.testing.assert_close(ours, theirs.to(ours.dtype), rtol=2 * limits.eps, atol=limits.tiny)


@pytest.mark.parametrize("kind", [*KINDS, losses.MSE])
@pytest.mark.parametrize(
    ("dim", "rows"), [(1, (2, 4, 5)), ((1, 2, 3), (2,)), ((0, -1), (3, 4)), ((), (2, 3, 4, 5))]
)
def test_dim_says_what_a_row_is(kind, dim, rows):
    images = torch.randn(2, 3, 4, 5, dtype=torch.float64)
    dims = [one % 4 for one in (dim if isinstance(dim, tuple) else [dim])]
    by_hand = images.permute(*(one for one in range(4) if one not in dims), *dims).reshape(*rows, -1)
    expected = kind(reduction="none")(by_hand, 0 * by_hand)
    torch.testing.assert_close(kind(reduction="none", dim=dim)(images, 0 * images), expected)
    with pytest.raises(InputError, match="distinct dimensions"):
        kind(dim=4)(images, images)


@pytest.mark.filterwarnings("error")
def test_one_dimensional_inputs_keep_their_value_and_bring_a_warning():
    values = torch.tensor([3.0, 4.0])
    with pytest.warns(UserWarning, match=r"\[:, None\]") as caught:
        assert losses.Huber(1)(values, 0 * values) == 4.5
    assert caught[0].filename == __file__
    assert losses.Huber(1, dim=0)(values, 0 * values) == 4.5
    assert losses.Huber(1, dim=())(values, 0 * values) == 3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_masked_rows_may_hold_nan(kind, reduction):
    prediction, target = torch.randn(2, 4, 3, requires_grad=True), torch.randn(2, 4, 3)
    mask = torch.tensor([[1, 1, 1, 0], [1, 0, 0, 0]]).bool()
    target[~mask] = torch.nan
    loss = kind(reduction=reduction)
    ours, expected = loss(prediction, target, mask), loss(prediction[mask], target[mask])
    torch.testing.assert_close(ours, expected)
    torch.testing.assert_close(*(torch.autograd.grad(value, prediction) for value in (ours, expected)))
    assert loss(prediction, target, mask & False) == 0


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_calibrated_takes_any_norms_and_the_losss_options(dtype):
    norms = torch.arange(11, dtype=dtype, requires_grad=True)
    assert losses.SQC.calibrated(norms, 0.5, 0.05, dim=1).tau == 5
    assert losses.Huber.calibrated(norms, 0.5, dim=1).extra_repr() == "scale=5, dim=1"


def test_a_users_q_still_gets_the_inputs_dtype():
    matrix = torch.diag(torch.tensor([1.0, 4.0]))
    loss = losses.Anisotropic(10, 0, lambda u: ((u @ matrix) * u).sum(-1).sqrt())
    assert loss(torch.tensor([[0.0, 3.0]]), torch.zeros(1, 2)) == 6
