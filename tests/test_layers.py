"""Imports point only backwards along the layers of docs/architecture.md."""

import ast
import re
from pathlib import Path

import lbjax

PACKAGE = Path(lbjax.__file__).parent
PAGE = Path(__file__).parents[1] / "docs" / "architecture.md"


def test_imports_point_backwards():
    rows = re.findall(r"^\| (\d+)\. [^|]*\|([^|]*)\|", PAGE.read_text(encoding="utf-8"), re.M)
    layers = {name: int(number) for number, names in rows for name in re.findall(r"`(\w+)`", names)}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if parts[0] in ("__init__", "__main__"):
            continue
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    assert name == "__version__" or layers[name] <= layers[parts[0]], (path, name)
