"""The order of the folders, and the names in them."""

import ast
from collections import Counter
from pathlib import Path

import jointdisp

PACKAGE = Path(jointdisp.__file__).parent
FOLDERS = [
    "measurement",
    "models",
    "results",
    "plots",
    "inference",
    "selection",
    "fitting",
    "likelihood",
    "families",
    "design",
    "storage",
    "tools",
    "exceptions",
]
NODES = {p: list(ast.walk(ast.parse(p.read_text("utf-8")))) for p in PACKAGE.glob("*/*.py")}


def test_every_folder_has_its_place_and_its_tests():
    found = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith(("_", "py."))}
    assert found == set(FOLDERS)
    tested = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert tested == found - {"exceptions"}


def test_imports_point_down_the_list():
    """Those for type checking and those inside functions count too."""
    imports = [
        (path.parent.name, node.module.removeprefix("jointdisp.").split(".")[0], path.name)
        for path, nodes in NODES.items()
        for node in nodes
        if isinstance(node, ast.ImportFrom)
        and (node.level == 2 or (node.module or "").startswith("jointdisp"))
    ]
    assert len(imports) > 100
    assert [found for found in imports if FOLDERS.index(found[0]) > FOLDERS.index(found[1])] == []


def test_no_two_classes_share_a_name():
    everything = (node for nodes in NODES.values() for node in nodes)
    names = Counter(node.name for node in everything if isinstance(node, ast.ClassDef))
    assert [name for name, times in names.items() if times > 1] == []
