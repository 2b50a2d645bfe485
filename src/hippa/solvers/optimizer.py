"""`hippa.HiPPA`: the outer loop as a torch optimizer."""

import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from hippa.errors import InputError, within
from hippa.problems.base import Point
from hippa.solvers.choices import InnerChoice, RuleChoice, inexactness_rule, inner_solver
from hippa.solvers.inner.quasi_newton import QuasiNewton
from hippa.solvers.proximal import ProximalPoint, State

SHARED = ("p", "beta", "beta_growth", "beta_adaptive", "beta_min", "beta_max")
# The first step goes at most this share of the way to where the loss's linear model reaches zero.
FIRST_STEP_SHARE = 0.1
AUTOMATIC_GROWTH = 10.0
NO_RATE = "HiPPA has no learning rate. Remove lr; beta sets the length of its steps."


class HiPPA(torch.optim.Optimizer):
    """Each `step(closure)` is one proximal step, with one norm over all the parameters.

    The closure computes the loss on one batch, calls `backward` and returns the loss. It runs many
    times in a step, each time from the same state of torch's random generator.

    A given `beta` stays, unless `beta_growth` says otherwise. With `beta=None` it comes from the first
    batch, and grows only while the closure repeats its values, as it does on a full batch.
    Groups may differ in `weight_decay`, which adds weight_decay * ||w||^2 / 2 to the loss, and in
    nothing else. After a step, `last_step` is its record, or None if it was refused.
    """

    def __init__(
        self,
        params: ParamsT,
        p: float = 3.0,
        *,
        beta: float | list[float] | None = None,
        beta_growth: float | None = None,
        beta_adaptive: bool = False,
        beta_min: float | None = None,
        beta_max: float | None = None,
        weight_decay: float = 0.0,
        inner: InnerChoice = "auto",
        inexactness: RuleChoice = None,
        **unknown: Any,
    ) -> None:
        if unknown:
            raise InputError(
                NO_RATE
                if "lr" in unknown
                else f"Unknown option {next(iter(unknown))!r}. See help(hippa.HiPPA)."
            )
        if callable(beta):
            raise InputError("A function cannot be saved in a state_dict. Give beta as a list of values.")
        self.inner = QuasiNewton(steps=10) if inner == "auto" else inner_solver(inner)
        self.rule = inexactness_rule(inexactness)
        self.last_step: Any = None
        shared = dict(zip(SHARED, (p, beta, beta_growth, beta_adaptive, beta_min, beta_max), strict=True))
        super().__init__(params, {**shared, "weight_decay": weight_decay})

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "inner": self.inner, "rule": self.rule, "last_step": self.last_step}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if "lr" in param_group:
            raise InputError(NO_RATE)
        super().add_param_group(param_group)
        # NumPy's numbers would not load with weights_only=True.
        param_group.update({key: np.asarray(param_group[key]).tolist() for key in (*SHARED, "weight_decay")})
        try:
            if not all(
                parameter.is_floating_point()
                for parameter in param_group["params"]
                if parameter.requires_grad
            ):
                raise InputError("HiPPA needs real parameters. Use torch.view_as_real for complex ones.")
            self._loop(repeatable=False)
        except InputError:
            self.param_groups.pop()
            raise

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Returns the loss at the start of the step, as `torch.optim.LBFGS` does."""
        if not callable(closure):
            raise InputError(
                "HiPPA.step needs a closure that computes the loss, calls backward() and returns the loss."
            )
        self.last_step = None
        problem = _Closure(self, closure)
        accepted = problem.start
        if not accepted.is_finite:
            warnings.warn("The loss or its gradient is not finite, so HiPPA skipped this step.", stacklevel=4)
            return problem.first_loss
        saved = self.state.get("loop")  # type: ignore[call-overload]
        repeatable = saved is not None and saved["value"] == accepted.value
        loop = self._loop(repeatable)
        state = self._restore(saved, loop, problem, repeatable)
        try:
            stepped, _ = loop.advance(problem, accepted, state)
            if stepped is not None:
                accepted, self.last_step = stepped
        finally:
            problem.write(accepted.x)
        kept = {"value": accepted.value, "layout": problem.layout, "given_beta": self.param_groups[0]["beta"]}
        self.state["loop"] = {"state": vars(state), **kept}  # type: ignore[index]
        return problem.first_loss

    def _loop(self, repeatable: bool) -> ProximalPoint:
        """Built from the groups at each step, so that a change to them, or a loaded state, takes effect."""
        options = {key: self.param_groups[0][key] for key in SHARED}
        for group in self.param_groups:
            within("weight_decay", group["weight_decay"])
            for key in SHARED:
                if group[key] != options[key]:
                    raise InputError(f"All groups share one proximal norm, so give them the same {key}.")
        if options["beta_growth"] is None:
            grows = options["beta_adaptive"] or (repeatable and options["beta"] is None)
            options["beta_growth"] = AUTOMATIC_GROWTH if grows else 1.0
        return ProximalPoint(self.inner, inexactness=self.rule, **options)

    def _restore(self, saved: Any, loop: ProximalPoint, problem: "_Closure", repeatable: bool) -> State:
        fresh = loop.start(problem.start, FIRST_STEP_SHARE ** (1 - loop.p))
        if saved is None or not saved["state"]["step"]:  # A batch with no gradient tells nothing.
            return fresh
        state = State(**saved["state"])
        # Curvature that was learnt on another batch, or for other parameters, would mislead.
        keep = repeatable and saved["layout"] == problem.layout
        state.memory = _moved(state.memory, problem.start.x.device) if keep else {}
        if saved["given_beta"] != self.param_groups[0]["beta"]:
            state.beta = state.first_beta = fresh.beta
        elif not repeatable and self.param_groups[0]["beta"] is None and loop.beta_rule.growth == 1:
            # A first batch whose loss was near zero gave far too small a beta.
            if abs(problem.start.value) > 2 * state.slope * state.distance:
                state.slope, state.distance = fresh.slope, fresh.distance
                state.first_beta = max(state.first_beta, fresh.beta)
            state.beta = state.first_beta
        return state


class _Closure:
    """A closure as a problem, in the flattened parameters that get a gradient at the start."""

    def __init__(self, optimizer: HiPPA, closure: Callable[[], Any]) -> None:
        self._optimizer, self._closure = optimizer, closure
        everything = [(w, group["weight_decay"]) for group in optimizer.param_groups for w in group["params"]]
        devices = {parameter.device for parameter, _ in everything if parameter.is_cuda}
        self._random_states = torch.get_rng_state(), {d: torch.cuda.get_rng_state(d) for d in devices}
        self.first_loss = self._call()
        self.layout = [index for index, (parameter, _) in enumerate(everything) if parameter.grad is not None]
        if not self.layout:
            raise InputError("No parameter got a gradient. The closure must call backward() on the loss.")
        self._parameters, self._decays = zip(*(everything[index] for index in self.layout), strict=True)
        dtype = reduce(
            torch.promote_types, (parameter.dtype for parameter in self._parameters), torch.float32
        )
        self._like = torch.empty(0, dtype=dtype, device=self._parameters[0].device)
        self.start = self._point(self.first_loss)

    def evaluate(self, x: Tensor) -> Point:
        self.write(x)
        on_cpu, on_gpus = self._random_states
        torch.set_rng_state(on_cpu)
        for device, random_state in on_gpus.items():
            torch.cuda.set_rng_state(random_state, device)
        return self._point(self._call())

    def write(self, x: Tensor) -> None:
        parts = x.split([parameter.numel() for parameter in self._parameters])
        for parameter, part in zip(self._parameters, parts, strict=True):
            parameter.copy_(part.view(parameter.shape))

    def _call(self) -> Any:
        self._optimizer.zero_grad()
        with torch.enable_grad():
            loss = self._closure()
        if not isinstance(loss, Tensor | float | int) or torch.as_tensor(loss).numel() != 1:
            raise InputError(f"The closure must return the loss as one number, got {loss!r}.")
        return loss

    def _point(self, loss: Any) -> Point:
        value, parts, gradients = float(loss), [], []
        for parameter, decay in zip(self._parameters, self._decays, strict=True):
            parts.append(part := parameter.flatten().to(self._like))
            gradient = torch.zeros_like(part) if parameter.grad is None else parameter.grad.to_dense()
            gradients.append(gradient.flatten().to(self._like) + decay * part)
            value += decay / 2 * float(part.double().square().sum()) if decay else 0
        return Point(torch.cat(parts), value, torch.cat(gradients))


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {key: _moved(item, device) for key, item in value.items()}
    if isinstance(value, list):
        return [_moved(item, device) for item in value]
    return value.to(device) if isinstance(value, Tensor) else value
