"""Trying a user's module on a few rows, to find before any job what it needs and whether it can train."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from hippa.errors import InputError, summary_of
from hippa.problems.module_state import ModuleState
from hippa.problems.trainee import Trainee

# Some habits show only once training has moved the parameters, so they are also moved at random, this far.
RELATIVE_MOVE = 0.3
ABSOLUTE_MOVE = 0.01
# Outputs that differ by a smaller share are the same but for rounding.
SAME_OUTPUT = 1e-5
NEEDS_FIXED_OBJECTIVE = (
    "This optimizer compares the objective's values, which such a model makes meaningless. "
    "Use torch, adam, adam_cosine, subgd or subgd_geometric."
)
EDITS_PARAMETERS = (
    "The model changes its own parameters as it runs, as an embedding with max_norm does. "
    f"{NEEDS_FIXED_OBJECTIVE}"
)


def prepared(module: nn.Module, source: Tensor, target: Tensor) -> Trainee:
    """The module in the rows' dtype and on their device, once it has made a pass in each mode."""
    module.to(source.device)
    # `to` would also cast complex parameters, and drop their imaginary parts.
    cast = module.double if source.dtype == torch.float64 else module.float
    cast()
    _enter_training(module)
    _create_lazy_parameters(module, source, target)
    trainee = Trainee(module)
    with trainee.loaded(trainee.start):
        with _blamed(source, "in training"):
            output = trainee(source)
        _require_shape(output, target)
        with _blamed(source, "in its backward pass"):
            output.sum().backward()
    _watch_what_changes(trainee, source)
    return trainee


def needs_whole_batch(trainee: Trainee, source: Tensor) -> bool:
    """Whether a pass in several blocks would differ from one pass, as it does with batch norm."""
    other_rows = torch.cat([source[:1], source[1:].flip(1)])
    with trainee.loaded(trainee.start):
        output = trainee(source)
        has_live_buffers = bool(trainee.state.changed())
    with trainee.loaded(trainee.start):
        mixes_rows = _differ(output[0], trainee(other_rows)[0])
    return has_live_buffers or mixes_rows


def require_fixed_objective(trainee: Trainee, source: Tensor) -> None:
    """Refuse a module whose output in training is no fixed function of its parameters."""
    with trainee.loaded(trainee.start):
        trainee(source)
        edits_parameters = not torch.equal(trainee.vector(), trainee.start)
    embeddings = (nn.Embedding, nn.EmbeddingBag)
    if edits_parameters or any(
        isinstance(layer, embeddings) and layer.max_norm is not None and layer.weight.requires_grad
        for layer in trainee.module.modules()
    ):
        raise InputError(EDITS_PARAMETERS)

    drifts = False
    # The model may be undefined at the moved point, which then shows nothing.
    with trainee.loaded(_moved(trainee.start)), suppress(Exception):
        first = trainee(source).clone()
        trainee.state.rewind_draws()
        drifts = _differ(first, trainee(source))
    if drifts:
        raise InputError(
            "The model gives another output each time that it sees the same rows, as spectral norm does "
            f"by updating its buffers. {NEEDS_FIXED_OBJECTIVE}"
        )


def _enter_training(module: nn.Module) -> None:
    """A module's own `train` may freeze layers, so it is called. Layers in evaluation mode stay in it."""
    frozen = [layer for layer in module.modules() if not layer.training]
    if module.training:
        module.train()
    for layer in frozen:
        layer.training = False


def _create_lazy_parameters(module: nn.Module, source: Tensor, target: Tensor) -> None:
    """A first call, in evaluation mode. Whatever else it changes is undone."""

    def shaped_tensors() -> int:
        return sum(not nn.parameter.is_lazy(tensor) for tensor in [*module.parameters(), *module.buffers()])

    count, was_training = shaped_tensors(), module.training
    state = ModuleState(list(module.modules()))
    remedy = " Build it for source_dim inputs, and to run under torch.no_grad()."
    with _blamed(source, "in evaluation", remedy), torch.no_grad():
        module.eval()
        output = module(source.clone())
    _require_shape(output, target)
    if shaped_tensors() == count:
        state.restore()
        state.rewind_draws()
    else:
        module.train(was_training)
        state.restore_modes()


def _watch_what_changes(trainee: Trainee, source: Tensor) -> None:
    """In a pass, or in a switch to evaluation, which may merge a low-rank adapter into frozen weights."""
    with trainee.loaded(_moved(trainee.start)):
        with suppress(Exception):  # It may be undefined there.
            trainee(source)
        trainee.module.eval()
        constants = trainee.state.unchanged()
        only_torch = not trainee.state.generators.others_have_drawn()
    trainee.stop_watching(constants, only_torch=only_torch)


def _moved(x: Tensor) -> Tensor:
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(x)
    return x + noise * (RELATIVE_MOVE * x.abs() + ABSOLUTE_MOVE)


def _differ(first: Tensor, second: Tensor) -> bool:
    return bool((first - second).norm() > SAME_OUTPUT * first.norm())


@contextmanager
def _blamed(source: Tensor, when: str, remedy: str = "") -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The model fails {when}, on a batch of shape {tuple(source.shape)}: {summary_of(error)}{remedy}"
        ) from error


def _require_shape(output: Any, target: Tensor) -> None:
    got = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
    if got != tuple(target.shape):
        raise InputError(
            f"The model returns {got} where the targets have the shape {tuple(target.shape)}. "
            "Give it target_dim outputs."
        )
