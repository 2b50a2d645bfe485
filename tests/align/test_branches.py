"""Each public option, crossed with each branch that size, dtype or memory mapping selects."""

import numpy as np
import pytest

from hippa import RobustAligner
from hippa.matching import centred
from hippa.matching.agreement import repair
from hippa.models import weighted

LIMITS = {
    "small": {},
    "float32": {(centred, "SMALL_WORK"): 0},
    "streamed": {(centred, "SMALL_WORK"): 0, (weighted, "MAX_CACHED_NUMBERS"): 0},
    "sampled": {
        (centred, "SMALL_WORK"): 0,
        (centred, "SAMPLE_ROWS"): (400, 400),
        (repair, "MAX_EXHAUSTIVE"): 64,
        (repair, "CELL_ROWS"): 32,
    },
}


@pytest.fixture(params=LIMITS)
def branch(request, monkeypatch):
    for (module, name), value in LIMITS[request.param].items():
        monkeypatch.setattr(module, name, value)


def rotated_pairs(noise):
    rng = np.random.default_rng(0)
    x, rotation = rng.normal(size=(600, 12)) + 2, np.linalg.qr(rng.normal(size=(16, 12)))[0]
    clean = x @ rotation.T - 1
    y = clean + noise * rng.normal(size=clean.shape)
    y[:120] = np.roll(y[:120], 31, axis=0)
    return x, y, clean


@pytest.mark.parametrize("orthogonal", [False, True])
@pytest.mark.parametrize("form", ["float16", "float32", "float64", "mixed", "mapped"])
@pytest.mark.parametrize(("noise", "weighted"), [(0, False), (0.1, False), (0.1, True)])
@pytest.mark.slow
def test_the_estimator(branch, orthogonal, form, noise, weighted, tmp_path):
    x, y, clean = rotated_pairs(noise)
    if form == "mapped":
        np.save("x.npy", np.asfortranarray(x, ">f4"))
        given = np.load("x.npy", mmap_mode="r"), y
    else:
        given = (x.astype("f4"), y) if form == "mixed" else (x.astype(form), y.astype(form))
    aligner = RobustAligner(orthogonal).fit(
        *given, sample_weight=np.arange(600) % 3 + 1 if weighted else None
    )
    assert np.abs(aligner.predict(x) - clean).mean() < 0.03
    assert aligner.mismatch_fraction_ == pytest.approx(0.2, abs=0.01)
    if orthogonal:
        np.testing.assert_allclose(aligner.coef_.T @ aligner.coef_, np.eye(12), atol=1e-12)


@pytest.mark.parametrize(
    "overrides",
    [
        "loss=huber",
        "loss=welsch_annealed",
        "problem.intercept=false problem.ridge=1e-6",
        "optimizer=irls",
        "optimizer=lbfgs",
        "optimizer/inner=lbfgs",
        "optimizer/inexactness=residual",
        "dtype=float64",
    ],
)
@pytest.mark.slow
def test_the_pipeline(branch, overrides, trial):
    x, y, _ = rotated_pairs(0.1)
    np.savez("pairs.npz", source=x.astype("f2"), target=y.astype("f2"))
    files = "data=files", "data.source=pairs.npz", "weighting=agreement", "optimizer.max_steps=3"
    result, observer = trial(*files, *overrides.split()).run()
    assert observer.curve[-1]["test_top1"] > 0.7
    assert result.x.tolist() != trial(*files).run()[0].x.tolist()


def test_a_random_state_may_be_a_generator_and_a_seed_is_saved():
    x, y, _ = rotated_pairs(0.1)
    for given, loaded in ((np.random.RandomState(0), None), (7, 7), (None, None)):
        RobustAligner(random_state=given).fit(x, y).save("adapter.npz")
        assert RobustAligner.load("adapter.npz").random_state == loaded


@pytest.mark.parametrize("dtype", ["float16", "float64"])
def test_the_kernel_map(branch, dtype):
    x, y, clean = rotated_pairs(0.1)
    aligner = RobustAligner(model="kernel").fit(x.astype(dtype), y.astype(dtype), np.arange(600) % 3)
    assert np.abs(aligner.predict(x) - clean).mean() < 0.03
