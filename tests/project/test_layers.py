"""Imports point only upwards in the table of docs/architecture.md."""

import ast
import re
from pathlib import Path

import lbjax

PACKAGE = Path(lbjax.__file__).parent
PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"


def test_imports_point_upwards():
    order = re.findall(r"^\| `(\w+)/` \|", PAGE.read_text(encoding="utf-8"), re.M)
    assert set(order) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    for path in PACKAGE.glob("*/*.py"):
        # What is imported only to annotate a type does not count.
        source = re.sub(
            r"if TYPE_CHECKING:\n(    .*\n|\n(?=    ))+", "", path.read_text(encoding="utf-8")
        )
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    folder = name.split(".")[0]
                    assert folder in {"__version__", *lbjax.__all__} - set(order) or (
                        order.index(folder) < order.index(path.parent.name)
                    ), (path, name)
