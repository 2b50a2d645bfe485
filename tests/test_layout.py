import ast
import importlib
import inspect

import pytest

from hippa.paths import CHECKOUT

SOURCE = CHECKOUT / "src/hippa"
# Each may import those before it.
FLOW = "data maps losses problems solvers theory align models search tracking report experiment".split()  # noqa: SIM905
HOMES = {"mlflow": "tracking", "matplotlib": "report", "hydra": "experiment", "omegaconf": "experiment"}


def forbidden_imports(code, package):
    names = []
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = f"hippa.{node.module or ''}".rstrip(".") if node.level > 1 else node.module
            names += [f"{module}.{alias.name}" for alias in node.names]
    later = tuple(f"hippa.{name}." for name in FLOW[FLOW.index(package) + 1 :])
    return [
        name
        for name in names
        if HOMES.get(name.split(".")[0], package) != package or f"{name}.".startswith(later)
    ]


@pytest.mark.parametrize(
    "code",
    [
        "import os, mlflow",
        "from hippa import report",
        "from ..report import page",
        "if 1: import hydra.utils",
    ],
)
def test_a_forbidden_import_is_seen(code):
    assert forbidden_imports(code, "align")


def test_imports_go_one_way():
    assert {path.parent.name for path in SOURCE.glob("*/__init__.py")} == set(FLOW)
    for package in FLOW:
        for path in (SOURCE / package).rglob("*.py"):
            assert not forbidden_imports(path.read_text(), package), path


def test_the_pipeline_switches_on_no_type():
    for name in ("pipeline", "job", "curve", "findings"):
        code = (SOURCE / f"experiment/{name}.py").read_text().replace("isinstance(error, ", "")
        assert not [word for word in ("isinstance", "hasattr", "Distillation") if word in code], name


def test_every_public_class_and_function_has_a_docstring():
    checked, missing = 0, []
    for path in SOURCE.rglob("*.py"):
        module = importlib.import_module(".".join(path.relative_to(SOURCE.parent).with_suffix("").parts))
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
                checked += 1
                if not ast.get_docstring(node):
                    missing.append(f"{module.__name__}.{node.name}")
                # A method may inherit its docstring, and every solver's `iterate` is the protocol's.
                methods = [own.name for own in node.body if isinstance(own, ast.FunctionDef)]
                for name in methods if isinstance(node, ast.ClassDef) else ():
                    method = getattr(getattr(module, node.name), name)
                    if not (name.startswith("_") or name == "iterate" or inspect.getdoc(method)):
                        missing.append(f"{module.__name__}.{node.name}.{name}")
    assert checked > 200 and not missing
