from itertools import pairwise

import numpy as np
import pytest
import torch

from hippa import losses, theory

CAPPED = losses.SQC(1, 0.1)


def path(profile, radius, p, beta, steps):
    radii = [radius]
    for _ in range(steps):
        radii.append(
            float(theory.radial_prox(profile, torch.tensor([radii[-1]], dtype=torch.float64), p, beta))
        )
    return radii


@pytest.mark.parametrize(
    ("p", "radii", "point"),
    [
        (1.5, [0.6180339887, 0.4316834166, 0.3256412154], [0.4949260028, 0.08924554870]),
        (2, [0.5, 0.25, 0.125], [0.5, 0.09090909091]),
        (3, [0.3819660113, 0.08700311196, 0.006483420683], [0.5077576596, 0.09350657991]),
        (4, [0.3176721962, 0.02505523533, 1.569924744e-5], [0.5133889476, 0.09543433369]),
    ],
)
def test_exact_steps_on_quadratics(p, radii, point):
    assert path(losses.MSE().profile, 1, p, 1, 3)[1:] == pytest.approx(radii, rel=1e-9)
    assert theory.quadratic_prox(np.diag([1, 10]), [1, 1], p, 1).tolist() == pytest.approx(point, rel=1e-9)


def test_tiny_steps_keep_their_digits():
    x = torch.tensor([1e-20], dtype=torch.float64)
    assert float(theory.quadratic_prox(torch.eye(1).double(), x, 4, 1)) == pytest.approx(
        1e-60, rel=1e-12, abs=0
    )
    assert float(theory.radial_prox(losses.MSE().profile, x, 4, 1)) == pytest.approx(1e-60, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("p", "beta", "radius", "expected"),
    [
        (2, 1, 0.8, 0),
        (2, 1, 1.6, 0.5),
        (2, 1, 1.8, 1.5),
        (2, 4, 3, 0),
        (1.5, 1, 1.6, 1.508925726),
        (3, 1, 1.8, 0.7295300089),
        (4, 1, 2, 1.353164907),
    ],
)
def test_the_capped_step_is_the_global_one(p, beta, radius, expected):
    direction = torch.tensor([0.6, -0.8], dtype=torch.float64)
    torch.testing.assert_close(
        theory.radial_prox(CAPPED.profile, radius * direction, p, beta), expected * direction
    )


@pytest.mark.parametrize("seed", range(20))
def test_exact_steps_beat_a_grid_and_obey_the_papers_inequalities(seed):
    rng = np.random.default_rng(seed)
    loss = [CAPPED, losses.MSE(), losses.Anisotropic(1, 0.1)][seed % 3]
    constants, p, beta = loss.constants(), rng.uniform(1.7, 5), 10 ** rng.uniform(-0.5, 1)
    kappa, gamma = constants.kappa, constants.gamma

    def h(r):
        return loss.profile(torch.as_tensor(r, dtype=torch.float64)).numpy()

    radii = path(loss.profile, rng.uniform(1, 6), p, beta, 12)
    for before, after in pairwise(radii):
        step, grid = before - after, np.linspace(0, before, 5001)
        model = h(after) + step**p / (p * beta)
        assert model <= (h(grid) + (before - grid) ** p / (p * beta)).min() * (1 + 1e-12)
        assert h(after) <= (before**p - step**p) / (p * beta) + 1e-15  # Lemma 20
        slack = 1 + 1e-9
        assert (
            kappa * h(after) + kappa * gamma / 2 * after**2 <= slack * step ** (p - 1) * after / beta
        )  # Lemma 21
        assert h(after) * slack >= theory.quadratic_growth(constants, after)
        assert after <= theory.distance_bound(constants, 0, step, p, beta)
        assert h(after) <= slack * theory.gap_bound(constants, 0, step, p, beta)
    assert sum((a - b) ** p for a, b in pairwise(radii)) / (p * beta) <= h(radii[0])  # Theorem 23
    target = max(radii[-2], 1e-12)
    assert sum(r > target for r in radii) <= theory.outer_steps_bound(constants, p, beta, radii[0], target)


def test_the_bounds_on_the_squared_loss():
    constants = losses.MSE().constants()
    assert theory.quadratic_growth(constants, 3) == theory.gap_bound(constants, 3) == 4.5
    assert theory.distance_bound(constants, 3) == 6  # Twice the true distance.
    assert theory.outer_steps_bound(constants, 2, 1, 1, 1.1 / 2**20) == 20
    assert 1e6 < theory.outer_steps_bound(constants, 1.5, 1, 1, 1e-6) < 1.1e6
    assert theory.outer_steps_bound(constants, 3, 1, 1, 1e-100) < 12


@pytest.mark.parametrize(("p", "growth"), [(3, 1.5), (3, 2), (4, 3), (3, 3), (2, 3), (1.5, 2), (2, 1)])
def test_the_rate_follows_the_growth(p, growth):
    radii = path(lambda r: r**growth / growth, 2.5, p, 1, 40)
    radii = radii[: radii.index(0) + 1] if 0 in radii else radii
    observed, predicted = theory.observed_rate(radii), theory.predicted_rate(p, growth)
    assert observed.kind == predicted.kind
    assert observed.order == (predicted.order and pytest.approx(predicted.order, rel=0.1))


@pytest.mark.parametrize(
    ("overrides", "kind", "order"),
    [
        ("mse zero 1.5", "sublinear", 1),
        ("mse zero 2", "linear", 1),
        ("mse zero 4", "superlinear", 3),
        ("mse superlinear 3", "superlinear", 2),
        ("mse geometric 3", "linear", 1),
        ("mse summable 2", "sublinear", 1),
        ("mse summable 4", "sublinear", 1),
        ("sqc zero 2", "finite", None),
    ],
)
@pytest.mark.slow
def test_the_rates_study(trial, overrides, kind, order):
    loss, schedule, p = overrides.split()
    run = trial(
        "experiment=rates", f"loss={loss}", f"optimizer/inexactness/schedule={schedule}", f"optimizer.p={p}"
    )
    result, recorder = run.run()
    found = run.findings(recorder.curve)
    assert found.tags["observed_rate"] == kind
    assert "none" not in found.tags["predicted_rate"]
    for step in result.history[1:4]:
        assert 0.99 * step.tolerance <= step.inexactness <= step.tolerance
    assert result.termination == ("max_steps" if kind == "sublinear" else "converged")
    assert found.metrics.get("observed_order") == (order and pytest.approx(order, rel=0.05))


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        ("optimizer/inner=exact optimizer.p=1.5", "beta varies"),
        ("optimizer=hippa_p3", "no inexactness rule"),
        ("optimizer=hippa_p3 optimizer/inexactness=metric optimizer.inexactness.max_inner_steps=1", "missed"),
    ],
)
def test_no_rate_is_predicted_for_steps_outside_the_theory(trial, overrides, reason):
    run = trial("problem=radial", "loss=mse", "dtype=float64", "optimizer.max_steps=5", *overrides.split())
    assert reason in run.findings(run.run()[1].curve).tags["predicted_rate"]


def test_corruption_makes_a_spurious_minimum():
    w = torch.linspace(-1, 3, 401, dtype=torch.float64)[:, None]
    h = 0.8 * losses.SQC().each(w) + 0.2 * losses.SQC().each(w - 2)
    assert w[1:-1][(h[1:-1] < h[:-2]) & (h[1:-1] < h[2:])].flatten().tolist() == pytest.approx([0, 2])
