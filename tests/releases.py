"""What the tests of the released versions share."""

import inspect
import json
import tarfile
from pathlib import Path

import yaml
from hydra.utils import get_object

from hippa.moved import RETIRED_KEYS
from hippa.utils.paths import CONFIGS
from hippa.utils.trees import flatten


def unpack(name, folder):
    with tarfile.open(Path(__file__).with_name("release") / name) as archive:
        archive.extractall(folder, **({"filter": "data"} if hasattr(tarfile, "data_filter") else {}))


def values_of(path):
    return {key: value for key, value in flatten(yaml.safe_load(path.read_text())) if key != "defaults"}


def assert_options_and_keys_remain(released_configs):
    targets = set()
    for path in released_configs.rglob("*.yaml"):
        values = values_of(path)
        targets |= {value for key, value in values.items() if key.endswith("_target_")}
        keys = set(values_of(CONFIGS / path.relative_to(released_configs)))
        if path.name == "config.yaml":  # In 0.2 it also held what platform.yaml does, and Hydra's own keys.
            keys |= {
                *values_of(CONFIGS / "platform.yaml"),
                *(key for key in values if key.startswith("hydra.")),
            }
        # tests/study/test_cases.py shows that these still work.
        keys |= {key for key in values if key.startswith(RETIRED_KEYS)}
        assert set(values) <= keys, path
    assert len(targets) > 45
    for target in targets:
        assert callable(get_object(target)), target


def assert_takes(function, released_arguments):
    """Each call that the released signature allowed must bind in the same way."""
    parameters = inspect.signature(function).parameters
    for place, (name, kind, was_required) in enumerate(released_arguments):
        assert name in parameters, (function, name)
        assert was_required or parameters[name].default is not inspect.Parameter.empty, (function, name)
        if kind == "POSITIONAL_OR_KEYWORD":
            assert (list(parameters).index(name), parameters[name].kind.name) == (place, kind), function
    for name in parameters.keys() - {name for name, _, _ in released_arguments}:
        assert parameters[name].default is not inspect.Parameter.empty, (function, name)


def assert_names_take_their_arguments(path):
    names = json.loads(path.read_text())
    assert len(names) > 60
    for name, interface in names.items():
        value = get_object(name)
        if interface["arguments"] is not None:
            assert_takes(value, interface["arguments"])
        for member, arguments in interface["members"].items():
            assert hasattr(value, member), (name, member)
            if arguments is not None:
                assert_takes(getattr(value, member), arguments)
