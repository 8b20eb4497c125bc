"""A threshold is typed once, in `cuts`, and both kernels read it there."""

import ast
import re
from pathlib import Path

import pytest

from tangentd.filtering import cuts

FOLDER = Path(cuts.__file__).parent
SOURCES = sorted(path for path in FOLDER.rglob("*.py") if path.name != "cuts.py")
PLAIN = {0.0, 0.5, 1.0, 2.0}


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(FOLDER)))
def test_no_function_holds_an_unnamed_number(path):
    functions = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.FunctionDef)]
    constants = [node for each in functions for node in ast.walk(each) if isinstance(node, ast.Constant)]
    assert [
        (c.lineno, c.value) for c in constants if isinstance(c.value, float) and c.value not in PLAIN
    ] == []


def test_both_kernels_read_the_same_cuts():
    def read_by(compiled):
        chosen = [path for path in SOURCES if ("compiled" in path.parts) == compiled]
        return {name for path in chosen for name in re.findall(r"cuts\.([A-Z_]+)", path.read_text())}

    # These are put into the arrays that both kernels are given.
    shared = {"TALL_PULSE", "DUPLICATE_BLOCK_S", "DUPLICATE_MEMORY", "BASELINE_MEMORY"}
    assert read_by(compiled=True) | shared == read_by(compiled=False) | shared
