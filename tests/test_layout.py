import re

from hippa.paths import CHECKOUT

SOURCE = CHECKOUT / "src/hippa"
# Each may import those before it.
FLOW = ["data", "losses", "problems", "solvers", "theory", "align", "tracking", "report", "experiment"]
HOMES = {"mlflow": "tracking", "matplotlib": "report", "hydra": "experiment", "omegaconf": "experiment"}


def test_imports_go_one_way():
    for place, package in enumerate(FLOW):
        for path in (SOURCE / package).rglob("*.py"):
            for library, part in re.findall(
                r"^\s*(?:from|import) (\w+)\.?(\w*)", path.read_text(), re.MULTILINE
            ):
                assert HOMES.get(library, package) == package, path
                assert library != "hippa" or part not in FLOW[place + 1 :], path
