"""A user's torch module in training. It is never copied, and is called only as a training loop calls it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from hippa.errors import InputError
from hippa.problems.module_state import ModuleState
from hippa.utils.generators import drawing_from

BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
# Tensors that seem constant are still copied in each pass if each has at most this many numbers, or if
# together they have at most this multiple of the trained ones. So a moving average is, and a backbone is not.
SMALL_TENSOR = 4096
WATCHED_COPIES = 2


class Trainee:
    """A module whose trainable parameters are one flat vector.

    Every use begins by loading a vector and `state` into the module. So a pass leaves no trace, such as in
    batch norm's statistics, until its own state is made the current one with `keep`.

    Attributes
    ----------
    module : torch.nn.Module
    parameters : list of Tensor
        The trainable ones, with a shared one counted once.
    shapes : list of torch.Size
        Theirs, with a last dimension of 2 for complex ones.
    start : Tensor
        The vector that the module came with.
    state : ModuleState
        As the passes that counted have left it.
    """

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.parameters = [weight for weight in module.parameters() if weight.requires_grad]
        if not self.parameters:
            raise InputError("The model has no parameters to train. Give it some that require a gradient.")
        self._memory = [weight.data for weight in self.parameters]
        self.shapes = [tensor.shape for tensor in self.tensors()]
        self._layers = list(module.modules())
        self._frozen = {
            name: weight for name, weight in module.named_parameters() if not weight.requires_grad
        }
        self._unwatched = set(map(id, self.parameters))
        self._only_torch = False
        self._held: ModuleState | None = None  # The state that the module is in, if that is known.
        self.start = self.vector()
        self.state = self._first_state = self.snapshot()

    def __call__(self, rows: Tensor) -> Tensor:
        """The module's output. It gets a copy of the rows, since a layer may work in place."""
        return self.module(rows.clone())

    def tensors(self) -> list[Tensor]:
        """Views of the parameters that autograd does not follow."""
        return [_as_real(memory) for memory in self._memory]

    def vector(self) -> Tensor:
        """The parameters as they are now."""
        return _flattened(self.parameters)

    def take_gradients(self) -> list[Tensor | None]:
        """What `backward` has left since the last load or call, or None where it did not reach."""
        for name, weight in self._frozen.items():
            if weight.grad is not None and weight.requires_grad:
                raise InputError(
                    f"The model has unfrozen {name}, and only parameters that begin unfrozen are trained. "
                    "Build it with requires_grad=True, and let the model freeze it until its turn."
                )
        self._keep_in_place()
        gradients = [weight.grad for weight in self.parameters]
        for weight in self.parameters:
            weight.grad = None
        return [None if gradient is None else _as_real(gradient.to_dense()) for gradient in gradients]

    def is_weight(self) -> list[bool]:
        """Whether each parameter has more than one dimension, as biases and scales have not."""
        return [weight.ndim > 1 for weight in self.parameters]

    def snapshot(self) -> ModuleState:
        """The module's state as it is now."""
        self._held = ModuleState(self._layers, self._unwatched, only_torch=self._only_torch)
        return self._held

    def keep(self, state: ModuleState) -> None:
        """Go on from this state."""
        self.state = state

    def stop_watching(self, constants: Sequence[Tensor], *, only_torch: bool) -> None:
        """Leave out of each pass's state what the module was not seen to change, if that is large."""
        large = [tensor for tensor in constants if tensor.numel() > SMALL_TENSOR]
        if sum(tensor.numel() for tensor in large) > WATCHED_COPIES * len(self.start):
            self._unwatched.update(map(id, large))
        self._only_torch = only_torch
        with self.loaded(self.start):
            self.state = self.snapshot()

    @contextmanager
    def loaded(self, x: Tensor) -> Iterator[None]:
        """Give the module these parameters and the current state, and the block that state's random draws."""
        self._load(x)
        with drawing_from(self.state.generators), torch.enable_grad():
            yield

    def reset(self) -> None:
        """Give the module back as it came."""
        self.state = self._first_state
        self._load(self.start)

    def estimate_batch_norms(self, blocks: tuple[Tensor, ...]) -> None:
        """Give each batch norm that keeps running statistics those of these rows. Frozen ones stay."""
        momenta = {
            layer: layer.momentum
            for layer in self._layers
            if isinstance(layer, BATCH_NORMS)
            and layer.training
            and layer.track_running_stats
            and layer.momentum != 0
        }
        for layer in momenta:
            layer.reset_running_stats()
            layer.momentum = None  # A plain mean over the blocks.
        if momenta:
            for block in blocks:
                self(block)
        for layer, momentum in momenta.items():
            layer.momentum = momentum

    def _keep_in_place(self) -> None:
        """A layer may assign to a parameter's `data`, while an optimizer steps the old memory."""
        for weight, memory in zip(self.parameters, self._memory, strict=True):
            if weight.data_ptr() != memory.data_ptr():
                weight.data = memory.copy_(weight.data)

    def _load(self, x: Tensor) -> None:
        if self._held is not self.state:
            self.state.restore()
        self._held = None
        self._keep_in_place()
        parts = x.detach().split([shape.numel() for shape in self.shapes])
        for weight, values in zip(self.parameters, parts, strict=True):
            real = _as_real(weight)
            real.copy_(values.view(real.shape))
            weight.grad = None


def _as_real(tensor: Tensor) -> Tensor:
    """A view that autograd does not follow. A complex number is two real ones, as in torch's optimizers."""
    return torch.view_as_real(tensor.detach().resolve_conj()) if tensor.is_complex() else tensor.detach()


def _flattened(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([_as_real(tensor).flatten() for tensor in tensors])
