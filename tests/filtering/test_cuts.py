"""A threshold is typed once, in `cuts`, and the kernels hold none."""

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


def test_the_kernel_reads_no_cut_and_every_cut_is_used():
    kernel = [path for path in SOURCES if "compiled" in path.parts or path.stem in ("samples", "descent")]
    assert len(kernel) > 5 and not [path for path in kernel if re.search(r"\bcuts\b|Flag", path.read_text())]
    everything = " ".join(path.read_text() for path in FOLDER.parent.rglob("*.py"))
    assert [name for name in dir(cuts) if name.isupper() and everything.count(name) < 2] == []
