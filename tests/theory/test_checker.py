from functools import partial

import numpy as np
import pytest
import torch

import hippa
from hippa import losses, problems
from hippa.errors import InputError
from hippa.theory import check_quasar_convexity

check = partial(check_quasar_convexity, samples=400)
CAPPED, ANISOTROPIC = losses.SQC(1, 0.1), losses.Anisotropic(1, 0.1)


def confirm(fun, witness, kappa, gamma):
    """Definition 1 or Fact 2, written out, for a minimum of 0 at the origin."""
    x, lam = witness.x.clone().requires_grad_(), witness.lam
    pull = gamma / 2 * x.square().sum()
    if lam is None:
        return fun(x) - torch.autograd.grad(fun(x), x)[0] @ x / kappa + pull > 0
    return fun((1 - lam) * x) > (1 - kappa * lam) * fun(x) - lam * (1 - lam / (2 - kappa)) * kappa * pull


@pytest.mark.parametrize("loss", [CAPPED, ANISOTROPIC, losses.MSE()], ids=repr)
@pytest.mark.slow
def test_the_papers_constants_pass(loss):
    constants = loss.constants()
    verdict = check(loss.each, torch.zeros(3), constants.kappa, constants.gamma)
    assert not verdict.violated
    assert "evidence, not proof" in str(verdict)


@pytest.mark.parametrize(("seed", "size"), [(0, 2), (1, 5), (2, 30)])
@pytest.mark.parametrize(
    ("fun", "kappa", "gamma", "raised"),
    [
        (CAPPED.each, 0.4 / 2.3, 0.1, "kappa"),
        (ANISOTROPIC.each, 0.5, 0.6, "kappa"),
        (ANISOTROPIC.each, 0.5, 0.6, "gamma"),
        (lambda x: x.norm().sqrt(), 0.25, 2 * 10**-1.5, "gamma"),
    ],
)
@pytest.mark.slow
def test_tight_constants_pass_and_one_percent_more_is_caught(fun, kappa, gamma, raised, seed, size):
    constants = {"kappa": kappa, "gamma": gamma}
    verdict = check(fun, torch.zeros(size), **constants, seed=seed)
    assert not verdict.violated
    assert getattr(verdict, f"largest_{raised}") == pytest.approx(constants[raised], rel=5e-3)
    constants[raised] *= 1.01
    verdict = check(fun, torch.zeros(size), **constants, seed=seed)
    assert confirm(fun, verdict.first_order, **constants)
    assert confirm(fun, verdict.definition, **constants)


@pytest.mark.parametrize("fun", [CAPPED.each, ANISOTROPIC.each, lambda x: x.abs().sum().sqrt()])
@pytest.mark.slow
def test_they_are_not_star_convex(fun):
    assert confirm(fun, check(fun, torch.zeros(3), kappa=1).definition, 1, 0)


def test_a_jump_that_gradients_miss_fails_the_definition():
    verdict = check(lambda x: x @ x + (x.norm() - 1).abs().lt(0.5), torch.zeros(2), 0.5)
    assert verdict.definition is not None


def test_a_wrong_minimizer_is_named():
    with pytest.raises(InputError, match="not a minimizer"):
        check(lambda x: (x - 1).square().sum(), torch.zeros(2), 1)


@pytest.mark.parametrize(
    ("build", "gamma"),
    [
        (lambda a, b: problems.Distillation(a, b, CAPPED), lambda a: 0.1 * sigma(a) ** 2 / 30),
        (
            lambda a, b: problems.Stitching(a, b, ANISOTROPIC),
            lambda a: 0.6 * sigma(np.c_[a, np.ones(30)]) ** 2,
        ),
        (
            lambda a, b: problems.StitchingPerSample(a, b, ANISOTROPIC, False),
            lambda a: 0.6 * sigma(a) ** 2 / 30,
        ),
        (problems.LAD, lambda a: 2 * sigma(a) ** 0.5 * 3**-0.75),
        (problems.MatrixSensing, lambda a: 2 * sigma(a) ** 0.5 * 3**-0.75),
        (problems.MultiTask, lambda a: 2 * (sigma(a) / 30) ** 0.5 * 3**-0.75),
    ],
)
@pytest.mark.slow
def test_each_problem_has_the_papers_constants_or_says_why_not(build, gamma):
    a = np.random.default_rng(0).normal(size=(30, 3))
    b = a.sum(1)
    problem = build(a, b)
    constants = problem.constants()
    assert constants.gamma == pytest.approx(gamma(a))
    minimizer = problem.pack(torch.ones(1, 3).double(), torch.zeros(1).double())
    radius = constants.radius or 10
    assert not check(
        problem, minimizer, constants.kappa, constants.gamma, radius=radius, samples=100
    ).violated
    assert check(problem, minimizer, kappa=1, radius=radius, samples=100).violated
    assert "corrupted" in build(a, np.r_[b[:-1], 9]).constants().note
    assert "rank-deficient" in build(np.c_[a, a[:, 0]], b).constants().note


def sigma(matrix):
    return np.linalg.svd(matrix, compute_uv=False)[-1]


def test_a_failed_assumption_is_named():
    for loss, reason in [
        (losses.SQC(1, 0.5), "1/2"),
        (losses.Anisotropic(1, 0.2), "1/8"),
        (losses.Welsch(), "no constants"),
    ]:
        assert not loss.constants()
        assert reason in loss.constants().note
    with pytest.raises(InputError, match="1/2"):
        hippa.theory.distance_bound(losses.SQC(1, 0.5).constants(), 1)


@pytest.mark.parametrize(
    "fun", [lambda x: (x.cosh() - 1).sum(), lambda x: x.cosh().log().sum(), lambda x: (x.exp() - 1 - x).sum()]
)
@pytest.mark.slow
def test_cancellation_is_no_witness_against_a_convex_function(fun):
    assert not check(fun, torch.zeros(3), 1, 0.5, radius=0.1).violated
