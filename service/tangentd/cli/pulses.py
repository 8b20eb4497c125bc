"""`pulses`."""

import itertools
from pathlib import Path

import numpy as np

from tangentd.arrays import Ints, Mask
from tangentd.cli import arguments, display
from tangentd.cli.arguments import Commands, Options, add_command
from tangentd.errors import TangentdError, suggestion
from tangentd.events import Flag
from tangentd.formats.bankfile import load_bank
from tangentd.formats.runs import open_run
from tangentd.formats.text import format_channels

_MOST = 60
_GOOD = "GOOD"
_OF_THE_ARRAY = Flag.CROSSTALK | Flag.UNCONFIRMED_CHANNEL | Flag.UNFILTERED


def add_commands(commands: Commands) -> None:
    about = "Draw records, with their fitted models and residuals. Each has the reason for its flags."
    parser = add_command(commands, "pulses", _pulses, about, json=True)
    add = parser.add_argument
    add("bank", type=Path, metavar="BANK")
    add("path", type=Path, metavar="PATH", help="a file of records or a run's folder")
    add("-o", "--output", type=Path, required=True, metavar="FILE.png", help="the picture to write")
    arguments.add_channels(parser, "only these channels (default: all)")
    arguments.add_list(
        parser, "--flags", "F1,F2,...", "only records with any of these, as in pileup,tail or good"
    )
    add("--count", type=int, default=9, metavar="N", help="records to draw (default: 9)")


def _flags(names: list[str]) -> tuple[Flag, bool]:
    """The flags that are named or summed, and whether good events are wanted."""
    flags = Flag(0)
    good = False
    known = {name.replace("_", ""): flag for name, flag in Flag.__members__.items()}
    for name in names:
        key = name.upper().replace("-", "").replace("_", "").replace(" ", "")
        good |= key in (_GOOD, "0")
        if key.isascii() and key.isdigit() and int(key) <= sum(Flag):
            flags |= int(key)
        elif key in known:
            flags |= known[key]
        elif key != _GOOD:
            choices = [each.lower() for each in (*Flag.__members__, _GOOD)]
            raise TangentdError(
                f"there is no flag {name!r}{suggestion(name, choices)}; there are {', '.join(choices)}"
            )
    if flags and not flags & ~_OF_THE_ARRAY:
        raise TangentdError(
            "that flag does not come from a record's own shape, so apply shows it, and pulses cannot"
        )
    return flags, good


def _pulses(options: Options) -> None:
    arguments.check_picture(options.output)
    from tangentd.applying.examples import examples, in_turn
    from tangentd.applying.files import obstacle
    from tangentd.formats.off import OffFile
    from tangentd.monitoring.reasons import reason
    from tangentd.reports import pictures

    if not 1 <= options.count <= _MOST:
        raise TangentdError(f"--count must be from 1 to {_MOST}")
    flags, good = _flags(options.flags)
    bank = load_bank(options.bank)
    everything, faults = open_run(options.path)
    files = [file for file in everything if not options.channels or file.channel in options.channels]
    if not files:
        raise TangentdError(
            f"{options.path} has only channels {format_channels(f.channel for f in everything)}"
        )
    obstacles = {file.channel: text for file in files if (text := obstacle(bank, file))}
    if len(obstacles) == len(files):
        raise TangentdError(next(iter(obstacles.values())))
    stand_ins = ["OFF files hold no samples, so these records are stand-ins"] * isinstance(files[0], OffFile)
    display.warn(*faults, *obstacles.values(), *stand_ins)

    def wanted(found: Ints) -> Mask:
        return (found & flags.value > 0) | (good & (found == 0)) | (not options.flags)

    usable = (file for file in files if file.channel not in obstacles)
    by_channel = (examples(bank, file, wanted, options.count) for file in usable)
    lists = list(itertools.islice(filter(None, by_channel), options.count))
    found = [one for turn in itertools.zip_longest(*lists) for one in turn if one]
    if not found:
        raise TangentdError(f"no record has the flags {', '.join(options.flags)}")
    order = in_turn(np.array([one.events["flags"][0] for one in found]))[: options.count]
    shown = [found[number] for number in order]
    pictures.save(pictures.pulses(shown), options.output)
    rows = [
        {name: int(event[name]) for name in ("channel", "frame", "flags", "grade")}
        | {"energy": float(event["energy"]), "reason": reason(int(event["flags"]), int(event["grade"]))}
        for event in (one.events[0] for one in shown)
    ]
    if options.json:
        display.print_json({"records": rows})
    else:
        display.say(
            f"{options.output}: {len(rows)} records, from channels "
            f"{format_channels({one.events['channel'][0] for one in shown})}"
        )
