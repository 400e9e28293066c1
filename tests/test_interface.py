"""The public names and signatures, and the direction of imports."""

import ast
import graphlib
import importlib
import inspect
import itertools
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
    _typing exceptions _pickling.names _numerics _input _parameter_info _result_tables _aggregates
    _diagnostics _standard_errors _intervals _metrics _base estimands classical families calibration
    multitest _report reporters selection compose testing sequential simulation _analyses _pickling
"""
MADE_BY_US = ebyframe.Report, ebyframe.ParameterInfo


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
    is_made_by_users = not issubclass(value, Warning) and value not in MADE_BY_US
    # This signature is scikit-learn's, and changes with its version.
    is_pinned = is_made_by_users and value.__init__ is not Pipeline.__init__
    yield f"{path}{signature(value) if is_pinned else ''}"
    for name, member in vars(value).items():
        if not name.startswith("_") and not name.endswith("_request"):
            member = getattr(value, name, member)
            yield f"{path}.{name}{signature(member) if callable(member) else ''}"
    if value in MADE_BY_US:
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


def imported_by(path):
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    return {module for module in modules if module.startswith("ebyframe.")}


def layer_of(module):
    name, order = module.removeprefix("ebyframe."), LAYERS.split()
    return order.index(name if name in order else name.partition(".")[0])


def test_imports_point_one_way():
    root = Path(ebyframe.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        own = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        for module in imported_by(path):
            assert layer_of(module) <= layer_of(own), (own, module)


def test_each_private_noun_that_crosses_a_folder_has_its_line():
    root, crossing = Path(ebyframe.__file__).parent, set()
    for path in root.rglob("*.py"):
        folder = path.relative_to(root).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            home = [*(getattr(node, "module", None) or "").split("."), ""]
            if home[0] == "ebyframe" and {home[1], folder}.isdisjoint({"_typing", "_pickling"}):
                crossing |= {alias.name for alias in node.names if home[1] != folder}
    public = {line.partition("(")[0].split(".")[-1] for line in public_interface()}
    nouns = {name for name in crossing - public if name[0].isupper() and not name.isupper()}
    manual = (Path(__file__).parents[1] / "doc" / "contributing.rst").read_text()
    assert len(nouns) > 20
    assert [name for name in nouns if f" ``{name}`` " not in manual] == []


def test_no_import_circle_even_for_types():
    top = Path(ebyframe.__file__).parents[1]
    graph = {
        ".".join(path.relative_to(top).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (top / "ebyframe").rglob("*.py")
    }
    graphlib.TopologicalSorter({name: imported_by(path) for name, path in graph.items()}).prepare()


def test_our_ancestors_are_few_and_in_a_line():
    for name in MODULES.split():
        module = importlib.import_module(f"ebyframe.{name}")
        for cls in filter(inspect.isclass, (getattr(module, key) for key in module.__all__)):
            ours = [base for base in cls.__mro__ if base.__module__.startswith("ebyframe")]
            assert len(ours) <= 5, cls
            assert all(issubclass(*pair) for pair in itertools.pairwise(ours)), cls


def test_extras_are_not_imported():
    code = "import sys, ebyframe.sequential, ebyframe.simulation; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=True, text=True
    )
    assert not {"matplotlib", "dask"} & set(loaded.stdout.split())


if __name__ == "__main__":
    print(*public_interface(), sep="\n")
