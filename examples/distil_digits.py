"""Distil a student from a teacher on digits, FitNets style, when some hints belong to other images.

Stage 1 trains the student's body and a linear regressor to predict the teacher's hidden layer.
Stage 2 trains only a head, on few labels, so the accuracy shows what the hints taught the body.
"""

import argparse
from collections.abc import Callable
from itertools import product
from statistics import fmean, pstdev

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import hippa

TRAIN_ROWS, LABELLED_ROWS, BATCH_ROWS = 1280, 100, 256


def train(
    optimizer: torch.optim.Optimizer, loss_on: Callable[[Tensor], Tensor], rows: int, budget: int
) -> None:
    """Every optimizer gets the same budget of gradients, however many it spends on one batch."""
    spent = 0

    def closure() -> Tensor:
        nonlocal spent
        spent += 1
        optimizer.zero_grad()
        loss = loss_on(batch)
        loss.backward()
        return loss

    while spent < budget:
        batch = torch.randperm(rows)[:BATCH_ROWS]
        optimizer.step(closure)  # type: ignore[arg-type]


def fit_classifier(model: nn.Module, inputs: Tensor, labels: Tensor) -> None:
    adam = torch.optim.Adam(model.parameters(), 1e-2, weight_decay=1e-3)
    train(adam, lambda rows: cross_entropy(model(inputs[rows]), labels[rows]), len(inputs), 300)


def distil(images: Tensor, hints: Tensor, loss_name: str, optimizer_name: str, budget: int) -> nn.Module:
    body = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 16), nn.ReLU())
    guided = nn.Sequential(body, nn.Linear(16, hints.shape[1]))
    tau = float(hints.norm(dim=1).quantile(0.7))
    loss = hippa.losses.SQC(tau, 0.05 / tau) if loss_name == "SQC" else hippa.losses.MSE()
    parameters = guided.parameters()
    optimizer = (
        hippa.HiPPA(parameters, p=3) if optimizer_name == "HiPPA" else torch.optim.Adam(parameters, 1e-2)
    )
    train(optimizer, lambda rows: loss(guided(images[rows]), hints[rows]), len(images), budget)
    return body


@torch.no_grad()
def accuracy(model: nn.Module, images: Tensor, labels: Tensor) -> float:
    return float((model(images).argmax(1) == labels).float().mean())


def run(seed: int, mismatch: float, budget: int) -> dict[str, float]:
    torch.manual_seed(seed)
    pixels, digits = load_digits(return_X_y=True)
    order = torch.randperm(len(digits))
    sizes = [TRAIN_ROWS, len(digits) - TRAIN_ROWS]
    images, test_images = (torch.tensor(pixels).float()[order] / 16).split(sizes)
    labels, test_labels = torch.tensor(digits)[order].split(sizes)
    teacher = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 64), nn.ReLU(), nn.Linear(64, 10))
    fit_classifier(teacher, images, labels)
    hints = teacher[:-1](images).detach()
    hints -= hints.mean(0)
    wrong = torch.randperm(TRAIN_ROWS)[: int(mismatch * TRAIN_ROWS)]
    hints[wrong] = hints[wrong.roll(1)]

    scores = {"teacher": accuracy(teacher, test_images, test_labels)}
    for loss_name, optimizer_name in product(("SQC", "MSE"), ("HiPPA", "Adam")):
        torch.manual_seed(seed)  # The same first weights for all four.
        body = distil(images, hints, loss_name, optimizer_name, budget)
        head = nn.Linear(16, 10)
        fit_classifier(head, body(images[:LABELLED_ROWS]).detach(), labels[:LABELLED_ROWS])
        scores[f"{loss_name} {optimizer_name}"] = accuracy(
            nn.Sequential(body, head), test_images, test_labels
        )
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mismatch", type=float, default=0.5, help="share of wrong hints")
    parser.add_argument("--budget", type=int, default=2000, help="gradients for stage 1")
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    if not (0 <= args.mismatch <= 1 and min(args.budget, args.seeds) > 0):
        parser.error("--mismatch must lie in [0, 1], and --budget and --seeds must be positive")
    torch.set_num_threads(1)
    runs = [run(seed, args.mismatch, args.budget) for seed in range(args.seeds)]
    print(f"Held-out accuracy over {args.seeds} seed(s)")
    for name in runs[0]:
        scores = [scores[name] for scores in runs]
        print(f"{name:10} {fmean(scores):.3f} ± {pstdev(scores):.3f}")


if __name__ == "__main__":
    main()
