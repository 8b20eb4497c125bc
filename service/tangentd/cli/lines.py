"""`lines`."""

from tangentd.cli import arguments, display
from tangentd.cli.arguments import Commands, Options, add_command
from tangentd.errors import TangentdError
from tangentd.formats.linefile import entry_of, read_catalogue
from tangentd.spectra.lines import CAVEAT, KINDS


def add_commands(commands: Commands) -> None:
    about = "List the known lines. With --json, the result is a file that --line-file reads."
    parser = add_command(commands, "lines", _lines, about, json=True)
    parser.add_argument(
        "word", nargs="*", metavar="WORD", help="an element, a name or part of one, or an energy"
    )
    arguments.add_line_file(parser)


def _lines(options: Options) -> None:
    word = " ".join(options.word)
    catalogue = read_catalogue(options.line_file)
    lines = catalogue.search(word) if word else catalogue.lines
    if not lines:
        raise TangentdError(f"no known line matches {word[:60]!r}; give it as an energy, or with --line-file")
    if options.json:
        display.print_json({"note": CAVEAT, "lines": {line.name: entry_of(line) for line in lines}})
        return
    rows = [
        (line.name, f"{line.energy:.2f}", f"{line.uncertainty:.2g}", len(line.parts), line.kind, line.source)
        for line in lines
    ]
    headings = ("Line", "Energy (eV)", "+-", "Parts", "Kind", "Source")
    display.console().print(display.table(headings, rows, left=(0, 4, 5)))
    for kind, (meaning, *_) in KINDS.items():
        if any(line.kind == kind for line in lines):
            display.say(f"{kind}: {meaning}")
    display.say(CAVEAT)
