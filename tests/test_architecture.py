"""The shape of the front end. The floors themselves are declared to import-linter, in pyproject.toml."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import grimp

ROOT = Path(__file__).parents[1]
NAMED_TUPLES = {"_replace", "_asdict", "_fields"}


def test_no_files_import_each_other_in_a_circle():
    """grimp also sees imports inside functions and under TYPE_CHECKING."""
    graph = grimp.build_graph("ssm", "ssm_kernels", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_the_top_is_small_and_the_tests_mirror_it():
    entries = {path.stem for path in (ROOT / "ssm").iterdir() if not path.name.startswith(("__", "py.typed"))}
    assert len(entries) <= 11
    folders = {path.relative_to(ROOT).parts[1] for path in ROOT.glob("tests/*/**/*.py")}
    assert folders - {"kernels", "oracles", "released"} == {name.lstrip("_") for name in entries} - {"datasets"}


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in NAMED_TUPLES


def test_no_package_reads_the_private_names_of_another():
    """A private attribute belongs to the packages that define it. Of another object, only they may read it."""
    owners, reads, imported = defaultdict(set), [], []
    for path in (ROOT / "ssm").rglob("*.py"):
        parts = path.relative_to(ROOT).parts
        package = parts[1:3] if parts[1] == "_engines" else parts[1]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef):
                owners[node.name].add(package)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                owners[node.id].add(package)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                owners[node.attr].add(package)
            elif isinstance(node, ast.Attribute) and is_private(node.attr) and ast.unparse(node.value) != "self":
                reads.append((package, node.attr, f"{path.name}:{node.lineno}"))
            elif isinstance(node, ast.ImportFrom):
                imported += [f"{path.name}: {alias.name}" for alias in node.names if is_private(alias.name)]
    assert [(name, place) for package, name, place in reads if name in owners and package not in owners[name]] == []
    assert imported == []
