"""The public names and signatures, and the direction of imports."""

import ast
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

from sklearn.pipeline import Pipeline

import ebyframe

MODULES = """
    calibration classical compose estimands exceptions families multitest reporters selection
    sequential simulation testing
"""
# Each layer may import only itself and those before it.
LAYERS = """
    _typing exceptions _messages _stepup _input _numerics estimands _base classical families
    calibration multitest _report reporters selection compose testing sequential simulation
"""


def signature(function):
    found = inspect.signature(function)
    bare = [
        parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()
    ]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def describe(path, value):
    if not inspect.isclass(value):
        yield f"{path}{signature(value)}"
        return
    is_made_by_users = not issubclass(value, Warning) and value is not ebyframe.Report
    # This signature is scikit-learn's, and changes with its version.
    is_pinned = is_made_by_users and value.__init__ is not Pipeline.__init__
    yield f"{path}{signature(value) if is_pinned else ''}"
    for name, member in vars(value).items():
        if not name.startswith("_") and not name.endswith("_request"):
            member = getattr(value, name, member)
            yield f"{path}.{name}{signature(member) if callable(member) else ''}"
    if value is ebyframe.Report:
        yield from (f"{path}.{name}" for name in value.__annotations__ if not name.startswith("_"))


def public_interface():
    lines = set()
    for module in ["ebyframe", *(f"ebyframe.{name}" for name in MODULES.split())]:
        imported = importlib.import_module(module)
        for name in imported.__all__:
            lines.update(describe(f"{module}.{name}", getattr(imported, name)))
    for name in ("fit", "partial_fit"):
        lines.add(
            f"ebyframe.CIConstructor.{name}{signature(getattr(ebyframe.CIConstructor, name))}"
        )
    return sorted(lines)


def test_public_names_and_signatures_are_pinned():
    """A line may be added, or gain an optional argument; any other change breaks users."""
    pinned = Path(__file__).with_name("interface.txt").read_text().splitlines()
    assert public_interface() == pinned


def test_imports_point_one_way():
    root, order = Path(ebyframe.__file__).parent, LAYERS.split()
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ebyframe"):
                assert order.index(node.module.split(".")[1]) <= order.index(layer), path


def test_extras_are_not_imported():
    code = "import sys, ebyframe.sequential, ebyframe.simulation; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=True, text=True
    )
    assert not {"matplotlib", "dask"} & set(loaded.stdout.split())


if __name__ == "__main__":
    print(*public_interface(), sep="\n")
