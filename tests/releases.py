"""What the tests of the released versions share."""

import tarfile
from pathlib import Path

import yaml
from hydra.utils import get_object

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
        assert set(values) <= keys, path
    assert len(targets) > 45
    for target in targets:
        assert callable(get_object(target)), target
