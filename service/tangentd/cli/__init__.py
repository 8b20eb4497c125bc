"""The `tangentd` program. Each command's module has `add_commands`, and imports its work only when run."""

import argparse
import atexit
import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from tangentd.cli import display
from tangentd.errors import TangentdError, TangentdWarning
from tangentd.version import __version__

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _parser() -> argparse.ArgumentParser:
    from tangentd.cli import (
        arguments,
        banks,
        control,
        demo,
        events,
        ioc,
        learn,
        lines,
        pulses,
        services,
        simulate,
        spectrum,
        survey,
    )

    parser = arguments.Parser(
        prog="tangentd",
        description="Real-time tangent filtering for TES x-ray spectrometers. Try: tangentd demo",
        epilog="A PATH of records is one file, a run's folder, or the start of a run's file names.",
    )
    parser.add_argument("--version", action="version", version=f"tangentd {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (
        demo,
        simulate,
        survey,
        banks,
        events,
        pulses,
        spectrum,
        lines,
        services,
        ioc,
        learn,
        control,
    ):
        module.add_commands(commands)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    # Our products are small, and BLAS's spinning threads would only take a core from ZeroMQ's or from
    # another channel's build. This must come before numpy is imported.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[variable] = "1"
    # Importing scipy, and leaving it, would spend a tenth of a build's time in looking for garbage.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(display.LogFormat("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("tangentd").setLevel(logging.INFO)
    warnings.simplefilter("ignore", TangentdWarning)  # the commands print these in their own way
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # unwind, so that no partial file is left
    try:
        options = _parser().parse_args(arguments)
        status = options.run(options) or 0
        sys.stdout.flush()
        return int(status)
    except TangentdError as error:
        display.complain(error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        display.complain(f"{f'{error.filename}: ' if error.filename else ''}{error.strerror or error}")
    except MemoryError:
        display.complain("out of memory")
    except KeyboardInterrupt:
        display.complain("interrupted")
        return 130
    return 1
