"""`optimizer=torch`: any optimizer of `torch.optim`, or of another package."""

import inspect
import pkgutil
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from hippa.errors import InputError, check_above, check_flag, is_flag, refuse_unknown, suggestion, summary_of
from hippa.problems.base import Point, Problem
from hippa.solvers.schedules import Schedule, check_schedule, cosine_factor
from hippa.solvers.torch_loop import Parameters, TorchLoop, switch_mode
from hippa.solvers.trainers import parts_of


class TorchMethod(TorchLoop):
    """An optimizer by its name, with its own keywords and defaults.

    Parameters
    ----------
    name : str
        A class in `torch.optim`, or the dotted name of another subclass of `torch.optim.Optimizer`.
    lr : float, optional
        By default the class's own.
    max_steps : int
    schedule : {"cosine"}, optional
    vector_lr : float, optional
        `torch.optim.Muon` takes only matrices, so Adam trains the biases and scales, at this rate or else at
        Muon's. A convolution's weight counts as a matrix.
    **options
        For the class.
    """

    def __init__(
        self,
        name: str,
        lr: float | None = None,
        max_steps: int = 2000,
        schedule: Schedule = None,
        vector_lr: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(max_steps)
        self.kind = optimizer_class(name)
        self.needs_matrices = issubclass(self.kind, getattr(torch.optim, "Muon", ()))
        closure = inspect.signature(self.kind.step).parameters.get("closure")
        self._requires_closure = closure is not None and closure.default is closure.empty  # As LBFGS does.
        self._looks_again = False  # Whether it wants a closure beside the gradients, as SAM does.
        self.schedule = check_schedule(schedule)
        self.options = _keywords(
            self.kind, options if lr is None else options | {"lr": check_above("lr", lr)}
        )
        self.vector_lr = None if vector_lr is None else check_above("vector_lr", vector_lr)
        if vector_lr is not None and not self.needs_matrices:
            raise InputError(f"vector_lr is for Muon, and {name} has one rate for all. Remove it.")
        if schedule and issubclass(self.kind, torch.optim.Rprop):
            raise InputError("Rprop reads lr in its first step alone, so it has no schedule. Remove that.")

    def check(self, start: Point) -> None:
        """Take one step on a copy of the start, so that whatever the class refuses shows before the job."""
        if (error := self._error_of_a_step(start)) is None:
            return
        self._looks_again = True
        if self._error_of_a_step(start) is not None:
            raise InputError(
                f"optimizer: {self.kind.__name__} fails with the keywords {self.options}: "
                f"{summary_of(error).rstrip('.')}. Change them, or optimizer.name."
            ) from error

    def _error_of_a_step(self, start: Point) -> Exception | None:
        parameters = Parameters(parts_of(start.x.clone(), start), as_matrices=self.needs_matrices)

        def closure() -> float:
            parameters.set_gradients(parts_of(start.gradient.clone(), start))
            return start.value

        try:
            optimizers = self.optimizers(parameters.leaves)
            switch_mode(optimizers, "train")
            self.take_step(optimizers, closure)
        except InputError:
            raise
        except Exception as error:
            return error
        return None

    def optimizers(self, parameters: list[Tensor]) -> list[Optimizer]:
        matrices = [parameter for parameter in parameters if parameter.ndim == 2]
        vectors = [parameter for parameter in parameters if parameter.ndim != 2]
        if self.needs_matrices and not matrices:
            raise InputError(
                "Muon trains matrices, and this problem has none. Choose another optimizer.name."
            )
        optimizers = [self.kind(matrices if self.needs_matrices else parameters, **self.options)]
        if self.needs_matrices and vectors:
            optimizers.append(torch.optim.Adam(vectors, lr=self.vector_lr or optimizers[0].defaults["lr"]))
        elif self.vector_lr is not None:
            raise InputError("This model has only matrices, so optimizer.vector_lr has no effect. Remove it.")
        if self.schedule:
            for group in _groups(optimizers):
                if group.get("lr") is None:
                    raise InputError("A schedule needs a learning rate to lower. Give optimizer.lr.")
                group["initial_lr"] = group["lr"]
        return optimizers

    def set_rates(self, optimizers: list[Optimizer], step: int, problem: Problem) -> None:
        if self.schedule:
            factor = cosine_factor(step, self.max_steps, problem)
            for group in _groups(optimizers):
                group["lr"] = factor * group["initial_lr"]

    def take_step(self, optimizers: list[Optimizer], closure: Callable[[], float]) -> None:
        first = optimizers[0]
        if self._requires_closure:
            first.step(closure)
            return
        closure()
        if self._looks_again:
            first.step(closure)
            return
        if isinstance(first, torch.optim.SparseAdam):
            for parameter in first.param_groups[0]["params"]:
                parameter.grad = None if parameter.grad is None else parameter.grad.to_sparse()
        for optimizer in optimizers:
            optimizer.step()


def optimizer_class(name: str) -> Any:
    """The class of that name in `torch.optim`, or else at that dotted name."""
    if "." in name:
        try:
            found = pkgutil.resolve_name(name)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(f"{name} was not found ({error}). Check it, and install its package.") from error
    elif (found := getattr(torch.optim, name, None)) is None:
        known = [key for key, value in vars(torch.optim).items() if _is_optimizer_class(value)]
        same_letters = [key for key in known if key.lower() == name.lower()]
        hint = f"Did you mean {same_letters[0]}?" if same_letters else suggestion(name, known)
        raise InputError(f"torch {torch.__version__} has no optimizer {name}. {hint}")
    if not _is_optimizer_class(found):
        raise InputError(f"{name} is no subclass of torch.optim.Optimizer. Name one, such as AdamW.")
    return found


def _is_optimizer_class(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Optimizer) and value is not Optimizer


def _keywords(kind: Any, options: dict[str, Any]) -> dict[str, Any]:
    """From a config's values to Python's: a list is a tuple, and "no" is false."""
    _, *parameters = inspect.signature(kind).parameters.values()
    known = {parameter.name: parameter for parameter in parameters}
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        refuse_unknown(options, [*known, "max_steps", "schedule"], prefix="optimizer.")
    keywords = {}
    for key, value in options.items():
        if key in known and is_flag(known[key]) and value is not None:
            value = check_flag(key, value)
        keywords[key] = tuple(value) if isinstance(value, list) else value
    return keywords


def _groups(optimizers: list[Optimizer]) -> list[dict[str, Any]]:
    return [group for optimizer in optimizers for group in optimizer.param_groups]
