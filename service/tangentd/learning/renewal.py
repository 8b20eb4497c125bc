"""From a capture to a bank on disk, and into the service."""

import contextlib
import dataclasses
import logging
import shlex
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tangentd.applying.files import filter_files
from tangentd.bank import Bank, ChannelFilter
from tangentd.building.array import NothingBuilt, assemble, explain, finish_bank
from tangentd.building.line_naming import PATTERN_LINES, OtherSource
from tangentd.building.rescaling import COLUMNS, rescale_channels
from tangentd.building.settings import Settings
from tangentd.consumers.client import Control
from tangentd.errors import BuildError, ControlError, TangentdError
from tangentd.formats.bankfile import load_bank, save_bank
from tangentd.formats.runs import open_run
from tangentd.formats.text import format_channels
from tangentd.learning.capture import Capture

log = logging.getLogger(__name__)

_LEAST_NOISE_RECORDS = 50
_RELOAD_TIMEOUT_S = 120.0

Builder = Callable[[Path, Path | None, set[int]], Bank]  # from pulses, any captured noise, and channels


def _own_provenance(bank: Bank | None) -> dict[str, object]:
    return (
        {key: value for key, value in bank.provenance.items() if key not in ("previous", "moved")}
        if bank
        else {}
    )


@dataclass(frozen=True)
class Renewal:
    folder: Path
    build: Builder
    uses_captured_noise: bool
    services: Sequence[str]  # control endpoints
    keys: Path | None
    into: Path | None
    strict: bool
    settings: Settings
    jobs: int

    def earlier(self) -> Bank | None:
        """The bank that is being replaced: the service's, or else the last made here, or else `into`."""
        for service in self.services:
            with contextlib.suppress(ControlError):
                status = Control(service, keys=self.keys).status()
                paths = [Path(status["bank_path"]), *self.folder.glob(f"*-{status['bank']}.bank")]
                for path in filter(Path.is_file, paths):
                    if (bank := load_bank(path)).id == status["bank"]:
                        return bank
                raise TangentdError(
                    f"the service's bank {status['bank']} is not at {paths[0]}, so it cannot be renewed"
                )
        made = sorted(self.folder.glob("[0-9]*T[0-9]*Z-*.bank"))
        return load_bank(last) if (last := made[-1] if made else self.into) else None

    def renew(self, capture: Capture) -> Path:
        """Raises `TangentdError` if the service is left with the bank that it had."""
        earlier = self.earlier()
        built, failed = self._build(capture)
        known = earlier.channels if earlier else {}
        doubts = {
            number: own.summary["doubts"][0]
            for number, own in built.channels.items()
            if own.summary["doubts"]
        }
        if self.strict and doubts:
            raise BuildError(f"--strict allows no doubts: {explain(doubts)}")
        # Beside a service, even a new channel must be sound: it would be loaded with nobody to look at it.
        refused = {number: doubt for number, doubt in doubts.items() if number in known or self.services}
        failed |= (
            dict.fromkeys(known.keys() - built.channels.keys() - failed.keys(), "it sent no pulses") | refused
        )
        sound: dict[int, ChannelFilter] = {n: own for n, own in built.channels.items() if n not in refused}
        if earlier:
            weak = {
                n for n, new in sound.items() if len(new.summary["lines"]) < PATTERN_LINES
            } | failed.keys()
            rescaled, other_source = self._rescale(earlier, capture, weak)
            sound = {number: new for number, new in (sound | rescaled).items() if number not in other_source}
            failed = {number: why for number, why in failed.items() if number not in sound} | other_source
            doubts = {
                number: new.summary["doubts"][0] for number, new in sound.items() if new.summary["doubts"]
            }
        if not sound:
            raise BuildError(explain(failed))
        for number, reason in sorted((failed | doubts).items()):
            fate = (
                "has doubts"
                if number in sound
                else "keeps its earlier filter"
                if number in known
                else "has no filter"
            )
            log.warning("channel %d %s: %s", number, fate, reason)
        path = self._save(assemble(sound, failed, built.provenance or _own_provenance(earlier), earlier))
        log.info("wrote %s, with new filters for channels %s", path, format_channels(sound))
        if not self.services:
            log.info("to use it: tangentd serve --bank %s", shlex.quote(str(path)))
        self._reload(path)
        return path

    def _build(self, capture: Capture) -> tuple[Bank, dict[int, str]]:
        numbers = capture.channels("pulses")
        if not numbers:
            raise BuildError("no pulses came")
        with_noise = (
            numbers & capture.channels("noise", _LEAST_NOISE_RECORDS) if self.uses_captured_noise else set()
        )
        banks: list[Bank] = []
        failed: dict[int, str] = {}
        for group, noise in ((with_noise, capture.folder / "noise"), (numbers - with_noise, None)):
            try:
                banks += [self.build(capture.folder / "pulses", noise, group)] if group else []
            except NothingBuilt as error:
                failed |= error.failed
        if not banks:
            return Bank({}), failed
        channels = {number: own for bank in banks for number, own in bank.channels.items()}
        failed |= {number: why for bank in banks for number, why in bank.failed.items()}
        return dataclasses.replace(banks[0], channels=channels), failed

    def _rescale(
        self, earlier: Bank, capture: Capture, numbers: set[int]
    ) -> tuple[dict[int, ChannelFilter], dict[int, str]]:
        """For channels whose build is no good, or has few lines: the earlier filter, with a new scale.

        Also gives the channels in which that filter shows the lines to be others, with the reason.
        """
        files = [file for file in open_run(capture.folder / "pulses")[0] if file.channel in numbers]
        chosen = Bank(
            {n: earlier.channels[n] for n in numbers & earlier.channels.keys()}, {}, earlier.provenance
        )
        if not (files and chosen.channels):
            return {}, {}
        events = np.concatenate(list(filter_files(chosen, files)))
        columns = {name: events[name] for name in COLUMNS}
        built, failed = rescale_channels(chosen, columns, self.settings, self.jobs, sound_only=True)
        if built:
            log.info("channels %s keep their pulse models, with new scales", format_channels(built))
        other_source = {number: str(why) for number, why in failed.items() if isinstance(why, OtherSource)}
        return finish_bank(built, {}, {}, None).channels if built else {}, other_source

    def _save(self, bank: Bank) -> Path:
        """A name holds the time and the id, so that no bank replaces another, and an event's can be found."""
        scratch = self.folder / f".{time.time_ns()}.bank"
        name = f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{save_bank(bank, scratch)}.bank"
        return scratch.rename(self.folder / name)

    def _reload(self, path: Path) -> None:
        refusals = []
        for service in self.services:
            try:
                Control(service, keys=self.keys).status()  # find out quickly whether anyone is there
                reply = Control(service, keys=self.keys, timeout=_RELOAD_TIMEOUT_S).reload(path)
                log.info("the service at %s now runs bank %s", service, reply["bank"])
            except ControlError as error:
                refusals.append(f"{service}: {error}")
        if refusals:
            raise TangentdError(f"{path} was written, but not loaded by {'; '.join(refusals)}")
