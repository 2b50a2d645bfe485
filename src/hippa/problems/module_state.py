"""All that a pass through a torch module may change, apart from its trainable parameters."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn

from hippa.utils.generators import GeneratorStates

GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState)
_ABSENT = object()


class ModuleState:
    """The modes, attributes and buffers of a module's layers, and the random generators, as they are now.

    Parameters
    ----------
    layers : sequence of torch.nn.Module
        The module and all the modules in it.
    frozen : sequence of Tensor
        Parameters that are not trained, and whose values are kept too.
    only_torch : bool
        Whether the module draws from torch's generators alone.
    """

    def __init__(
        self, layers: Sequence[nn.Module], frozen: Sequence[Tensor], only_torch: bool = False
    ) -> None:
        self.generators = GeneratorStates(only_torch)
        self._layers = layers
        self._modes = [layer.training for layer in layers]
        self._attributes = [dict(vars(layer)) for layer in layers]
        self._buffers = [dict(layer._buffers.items()) for layer in layers]
        values = (value for attributes in self._attributes for value in attributes.values())
        self._own_generators = [_rewinder(value) for value in values if isinstance(value, GENERATORS)]
        tensors = [*frozen, *(tensor for buffers in self._buffers for tensor in buffers.values())]
        self._values = [(tensor, tensor.detach().clone()) for tensor in tensors if _is_dense(tensor)]

    def restore(self) -> None:
        """Put the layers back. The global generators are the caller's affair."""
        for layer, attributes, buffers in zip(self._layers, self._attributes, self._buffers, strict=True):
            _assign(vars(layer), attributes)
            _assign(layer._buffers, buffers)
        self.restore_modes()
        for rewind in self._own_generators:
            rewind()
        for tensor, value in self.changed():
            if tensor.shape == value.shape:
                tensor.detach().copy_(value)
            else:
                tensor.data = value.clone()

    def rewind_draws(self) -> None:
        """Put back the global generators, and those that the layers hold."""
        self.generators.restore()
        for rewind in self._own_generators:
            rewind()

    def restore_modes(self) -> None:
        """Put each layer back in training or evaluation mode."""
        for layer, is_training in zip(self._layers, self._modes, strict=True):
            if layer.training != is_training:
                layer.training = is_training

    def changed(self) -> list[tuple[Tensor, Tensor]]:
        """The tensors whose values are no longer these, each with its old value."""
        return [(tensor, value) for tensor, value in self._values if not torch.equal(tensor, value)]


def _rewinder(generator: Any) -> Callable[[], object]:
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    return partial(generator.set_state, generator.get_state())


def _is_dense(tensor: Tensor | None) -> TypeGuard[Tensor]:
    return tensor is not None and not nn.parameter.is_lazy(tensor) and tensor.layout == torch.strided


def _assign(table: Any, saved: dict[str, Any]) -> None:
    """Only what differs is touched, since a compiled module watches its tables."""
    current = dict(table.items())  # A scripted module's table is no dict.
    for name in current.keys() - saved.keys():
        del table[name]
    for name, value in saved.items():
        if current.get(name, _ABSENT) is not value:
            table[name] = value
