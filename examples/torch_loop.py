"""HiPPA and the capped loss in a bare torch loop, with half the pairs wrong.

To sweep, score and save such students, use `hippa train experiment=students`.
"""

import torch
from torch import Tensor, nn

import hippa


def main() -> float:
    """Train a student, and return its relative error against the clean targets."""
    torch.manual_seed(0)
    teacher, student = (
        nn.Sequential(nn.Linear(8, width), nn.Tanh(), nn.Linear(width, 16)) for width in (8, 16)
    )
    inputs = torch.randn(1000, 8)
    clean = teacher(inputs).detach()
    targets = torch.cat([clean[:500].flip(0), clean[500:]])

    loss = hippa.losses.SQC.calibrated((targets - targets.mean(0)).norm(dim=1), quantile=0.7, mu_tau=0.05)
    optimizer = hippa.HiPPA(student.parameters())

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss(student(inputs), targets)
        value.backward()
        return value

    for _ in range(50):
        optimizer.step(closure)
    return float((student(inputs).detach() - clean).norm() / clean.norm())


if __name__ == "__main__":
    print(f"Relative error: {main():.3f}")
