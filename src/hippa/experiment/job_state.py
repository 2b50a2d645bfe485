"""The state of the process in which a job runs: set before the job, and put back after it."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from hippa.experiment.file_access import recording_arguments
from hippa.utils.generators import GeneratorStates, drawing_from, seed_generators

# What a user's part may set for the whole process, each with its getter and setter.
SETTINGS: list[tuple[Callable[[], Any], Callable[[Any], Any]]] = [
    (torch.get_default_dtype, torch.set_default_dtype),
    (torch.get_default_device, torch.set_default_device),
    (torch.get_num_threads, torch.set_num_threads),
    (torch.is_grad_enabled, torch.set_grad_enabled),
    (torch.is_anomaly_enabled, torch.set_anomaly_enabled),
    (torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms),
    (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision),
    (np.geterr, lambda handling: np.seterr(**handling)),
    (os.getcwd, os.chdir),
]


def import_parts(targets: list[str]) -> None:
    """Import the modules of a user's `_target_`s.

    That happens once in a process, so what they set on import must count for no job, or else a job would
    depend on those before it.
    """
    with _restored(), recording_arguments():
        for target in targets:
            with suppress(InstantiationException):  # Building the part reports it, with its group.
                instantiate({"_target_": target, "_partial_": True})


@contextmanager
def job_state(seed: int, threads: int | None) -> Iterator[None]:
    """Seed every global generator and set the threads, and undo whatever the block changes."""
    with _restored():
        if threads is not None:
            torch.set_num_threads(threads)
        seed_generators(seed)
        yield


@contextmanager
def without_side_effects(draws: GeneratorStates) -> Iterator[None]:
    """For a user's code that only watches a job. It draws from these states, and what it sets is undone."""
    with _restored(), drawing_from(draws):
        yield


@contextmanager
def _restored() -> Iterator[None]:
    values, variables = [get() for get, _ in SETTINGS], dict(os.environ)
    try:
        yield
    finally:
        for (get, put), value in zip(SETTINGS, values, strict=True):
            if get() != value:
                put(value)
        for name in os.environ.keys() - variables.keys():
            del os.environ[name]
        os.environ.update({name: value for name, value in variables.items() if os.getenv(name) != value})
        sys.stdout.flush()
