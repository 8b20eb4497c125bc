"""Putting measured tables into the manual, between `<!-- name -->` and `<!-- /name -->`."""

import re
import statistics
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def markdown(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page, name, table, write):
    print(f"\n{name}\n{table}", flush=True)
    if write:
        path = DOCS / page
        block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.S)
        text, found = block.subn(lambda match: f"{match[1]}{table}\n{match[2]}", path.read_text("utf-8"))
        if not found:
            raise SystemExit(f"{path} has no place for the table {name}")
        path.write_text(text, "utf-8")


def spread(ratios):
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
