"""`hippa rerun`: a stored run's config, run again as a new run."""

import os
from argparse import Namespace
from contextlib import chdir
from pathlib import Path

from hippa.errors import InputError
from hippa.experiment import saved_config
from hippa.launch.arguments import Arguments
from hippa.launch.sweep import Sweep
from hippa.launch.train import run_app
from hippa.tracking.reader import read_config
from hippa.tracking.record import OWN_TAGS
from hippa.tracking.store import Store
from hippa.utils.passwords import lost_password
from hippa.utils.trees import flatten


def run(args: Namespace) -> int:
    """Repeat the run in its own experiment, and return the exit code."""
    store = Store(args.tracking_uri)
    original, text = read_config(store, args.run_id)
    values = saved_config.values_as_given(original, text)
    if command := values.get("hippa_command") or ("orthogonal" in values and "align"):
        raise InputError(f"`hippa {command}` made that run. Repeat it with the command in its description.")
    if hidden := [key for key, value in flatten(values) if lost_password(value, key)]:
        raise InputError(
            f"That run did not store the password in {hidden[0]}. "
            f"Repeat it with `hippa train -cd ARTIFACTS -cn config {hidden[0]}=...`."
        )
    plain_tags = {key: value for key, value in original.tags.items() if not key.startswith("mlflow.")}
    tracking = {
        "uri": store.uri,
        "experiment": original.experiment,
        "run_name": original.name,
        "tags": {key: value for key, value in plain_tags.items() if key not in OWN_TAGS},
    }
    arguments = Arguments(flags=saved_config.register(values | {"tracking": saved_config.literal(tracking)}))
    tags = {"rerun_of": args.run_id}
    if os.path.isdir(folder := original.tags.get("config_dir", "")):
        arguments.users_folder, tags["config_dir"] = Path(folder), folder
    if tuned := original.tags.get("tuned_params"):
        tags["tuned_params"] = tuned
    # A sum's rounding depends on the count of threads, and a relative path on the working directory.
    threads = int(original.tags.get("threads", 0)) or None
    directory = original.tags.get("working_dir", "")
    with chdir(directory if os.path.isdir(directory) else "."):
        sweep = Sweep(
            args.command_line,
            saved_choices=saved_config.choices_of(original, values),
            tags=tags,
            original=original,
        )
        return run_app(arguments, sweep, threads=threads)
