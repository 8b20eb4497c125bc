"""The settings of `serve`, from a TOML file and from flags."""

import dataclasses
import math
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tangentd.errors import TangentdError, suggestion
from tangentd.filtering.crosstalk import MAX_WINDOW_FRAMES
from tangentd.formats import dastard
from tangentd.formats.text import parse_channels, read_text
from tangentd.intake.source import MAX_SOCKETS
from tangentd.transport.sockets import (
    DEFAULT_CONTROL,
    DEFAULT_PUBLISH,
    DEFAULT_SOURCE,
    endpoint,
    is_local,
    split_address,
    tcp,
)


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise TangentdError("expected text")
    return value.strip()


def _name(value: Any) -> str:
    return _text(str(value) if type(value) in (int, float) else value)


def _path(value: Any) -> Path:
    return Path(_text(value)).expanduser()


def _endpoint(value: Any) -> str:
    return endpoint(_text(value))


def _switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise TangentdError("expected true or false")
    return value


def _number(kind: type, low: float, high: float) -> Callable[[Any], Any]:
    def convert(value: Any) -> Any:
        try:
            number = float(value) if type(value) in (str, int, float) else math.nan
        except (ValueError, OverflowError):
            number = math.nan
        if not low <= number <= high or kind(number) != number:
            raise TangentdError(
                f"expected a {'whole ' * (kind is int)}number from {low} to {high}, not {value!r}"
            )
        return kind(number)

    return convert


def _shard(value: Any) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]{1,4})/([0-9]{1,4})", _text(value))
    if match is None or not int(match[1]) < int(match[2]):
        raise TangentdError(f"expected I/N with I from 0 to N-1, not {value!r}")
    return int(match[1]), int(match[2])


def _dastard(value: Any) -> tuple[str, int]:
    text = _text(value)
    host, port = split_address(text if re.search(r":[^\]]*$", text) else f"{text}:{dastard.BASE_PORT}")
    if not 0 < port <= 65535 - dastard.SUMMARY_PORT:
        raise TangentdError(f"{port} cannot be Dastard's base port")
    return host, port


def _channels(value: Any) -> tuple[int, ...]:
    return parse_channels(",".join(map(str, value)) if isinstance(value, list) else str(value))


def _each(convert: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, ...]]:
    return lambda values: tuple(map(convert, values if isinstance(values, list) else [values]))


def _one_of(*words: str) -> Callable[[Any], str]:
    def convert(value: Any) -> str:
        for word in words:
            if word.lower() == _text(value).lower():
                return word
        raise TangentdError(f"expected {', '.join(words[:-1])} or {words[-1]}".lower())

    return convert


def _setting(
    default: Any, convert: Callable[[Any], Any], metavar: str, about: str, flag: str | None = None
) -> Any:
    """`flag` names the flag of a list, which is given once for each item."""
    return field(
        default=default, metadata={"convert": convert, "metavar": metavar, "help": about, "flag": flag}
    )


@dataclass(frozen=True)
class Config:
    """Each field is a key of the file and a flag of `serve`."""

    bank: Path = _setting(None, _path, "BANK", "the filter bank")
    dastard: tuple[str, int] | None = _setting(
        None,
        _dastard,
        "HOST[:PORT]",
        "follow the Dastard on HOST: its records, names, state and trigger counts (PORT: 5500)",
    )
    source: str = _setting(
        None, _endpoint, "EP", f"where records come from (default: Dastard's port, or {DEFAULT_SOURCE})"
    )
    publish: str = _setting(
        DEFAULT_PUBLISH, _endpoint, "EP", f"where events are published (default: {DEFAULT_PUBLISH})"
    )
    control: str = _setting(
        DEFAULT_CONTROL, _endpoint, "EP", f"the control socket (default: {DEFAULT_CONTROL})"
    )
    metrics: tuple[str, int] | None = _setting(
        None, lambda value: split_address(_text(value)), "HOST:PORT", "serve Prometheus metrics at /metrics"
    )
    shard: tuple[int, int] = _setting(
        (0, 1), _shard, "I/N", "take share I of N of the channels, counting from 0"
    )
    sockets: int | None = _setting(
        None, _number(int, 1, MAX_SOCKETS), "N", "SUB sockets (default: chosen from the bank)"
    )
    queue_mb: float = _setting(
        128.0, _number(float, 0.01, 1 << 20), "MB", "the most that waiting records may take (default: 128)"
    )
    kernel: str = _setting(
        "auto",
        _one_of("auto", "numpy", "compiled"),
        "KIND",
        "numpy, compiled, or auto: compiled if that is installed and the array is large or busy",
    )
    reserve_mb: float = _setting(
        128.0,
        _number(float, 0, 1 << 20),
        "MB",
        "the latest events that are kept for record --control (default: 128)",
    )
    crosstalk_window: int | None = _setting(
        None,
        _number(int, 0, MAX_WINDOW_FRAMES),
        "FRAMES",
        "flag events this near to another channel's pulse (default: off)",
    )
    crosstalk_groups: tuple[tuple[int, ...], ...] = _setting(
        (),
        _each(_channels),
        "CHANNELS",
        "channels that are neighbours, as in 1-8,12; repeatable (default: all)",
        "crosstalk-group",
    )
    crosstalk_hold_s: float = _setting(
        0.25, _number(float, 0, 10), "S", "how long events wait for neighbours (default: 0.25)"
    )
    summaries: str | None = _setting(
        None,
        _endpoint,
        "EP",
        "Dastard's summaries, for the cross-talk cut across shards (default: the source's port + 2)",
    )
    track: tuple[str, ...] = _setting(
        (),
        _each(_name),
        "L1,L2,...",
        "correct the gain, by the bank's lines ('auto') and any that are named (default: only watch it)",
        "track",
    )
    line_files: tuple[Path, ...] = _setting(
        (), _each(_path), "FILE.json", "more lines for --track; repeatable", "line-file"
    )
    resume: bool = _setting(
        False, _switch, "", "keep the last bank, the tracked gains and the switched channels across a restart"
    )
    disabled_channels: tuple[int, ...] = _setting(
        (), _channels, "CHANNELS", "channels that start switched off"
    )
    reload_folders: tuple[Path, ...] = _setting(
        (),
        _each(_path),
        "DIR",
        "a folder that reload may read, besides the bank's; repeatable",
        "reload-folder",
    )
    control_keys: Path | None = _setting(
        None, _path, "DIR", "require CURVE keys on the control socket (see keygen)"
    )
    control_open: bool = _setting(False, _switch, "", "allow a control socket beyond loopback with no keys")
    log_level: str = _setting(
        "INFO",
        _one_of("DEBUG", "INFO", "WARNING", "ERROR"),
        "LEVEL",
        "debug, info, warning or error (default: info)",
    )

    @property
    def needs_summaries(self) -> bool:
        return self.crosstalk_window is not None and self.shard[1] > 1


SETTINGS = {setting.name: setting.metadata for setting in dataclasses.fields(Config)}


def flag_of(name: str) -> str:
    return "--" + (SETTINGS[name]["flag"] or name.replace("_", "-"))


def _convert(name: str, value: Any, origin: str) -> Any:
    try:
        return SETTINGS[name]["convert"](value)
    except TangentdError as error:
        raise TangentdError(f"{origin}: {error}") from None


def read_config(path: Path) -> dict[str, Any]:
    """A file's settings. Its relative paths are taken from its own folder."""
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "; write a path with backslashes in 'single quotes'" if "\\" in text else ""
        raise TangentdError(f"{path} is not valid TOML: {error}{hint}") from None
    values = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in SETTINGS:
            hint = (
                " (settings go at the top level, under no [table])"
                if isinstance(value, dict)
                else suggestion(name, SETTINGS)
            )
            raise TangentdError(f"{path}: unknown key {key!r}{hint}")
        values[name] = _convert(name, value, f"{path}: {key}")
    values |= {name: path.parent / value for name, value in values.items() if isinstance(value, Path)}
    return values | {
        name: tuple(path.parent / own for own in values.get(name, ()))
        for name in ("reload_folders", "line_files")
    }


def make_config(file: Path | None, flags: Mapping[str, Any]) -> Config:
    """Flags that are not None override the file."""
    values = read_config(file) if file else {}
    given = {
        name: _convert(name, flags[name], flag_of(name)) for name in SETTINGS if flags.get(name) is not None
    }
    if "dastard" in given:  # another Dastard has other ports
        values = {name: value for name, value in values.items() if name not in ("source", "summaries")}
    values |= given
    if "bank" not in values:
        raise TangentdError(
            "no bank: give --bank, or 'bank' in the configuration file. To make one from Dastard's stream: "
            "tangentd learn --dastard HOST --seconds 30 --lines L1,L2,... -o banks. "
            "'tangentd survey --dastard HOST' suggests the lines"
        )
    host, base = values.get("dastard") or ("127.0.0.1", dastard.BASE_PORT)
    config = Config(**{"source": tcp(host, base + dastard.RECORD_PORT), **values})
    if not (is_local(config.control) or config.control_keys or config.control_open):
        raise TangentdError(
            f"the control socket {config.control} is not on loopback: protect it with CURVE keys "
            "(tangentd keygen, then --control-keys), or pass --control-open to let anyone use it"
        )
    if config.crosstalk_groups and config.crosstalk_window is None:
        raise TangentdError("cross-talk groups have no effect without --crosstalk-window")
    if config.needs_summaries and config.summaries is None:
        if not config.source.startswith("tcp://"):
            raise TangentdError("the cross-talk cut across shards needs --summaries")
        host, port = split_address(config.source)
        config = dataclasses.replace(
            config, summaries=tcp(host, port + dastard.SUMMARY_PORT - dastard.RECORD_PORT)
        )
    return config
