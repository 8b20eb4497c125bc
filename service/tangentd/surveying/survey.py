"""A run's channels and states, and the calibration lines that it seems to hold."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tangentd.applying.states import states_of, time_span
from tangentd.arrays import Floats
from tangentd.building.channel import measure_sizes
from tangentd.building.inputs import ChannelFiles, holds_pulses
from tangentd.building.settings import Settings
from tangentd.errors import TangentdError
from tangentd.formats.off import OffFile
from tangentd.formats.runs import Run, States, find_runs, open_files
from tangentd.naming.peaks import find_peaks
from tangentd.pulse_model.pulses import MIN_PULSES
from tangentd.spectra.catalogue import BUILT_IN
from tangentd.surveying.channels import Glimpse, glimpse
from tangentd.surveying.sources import SOFT_MIX, Suggestion, suggest

_ALL_SAMPLES = 200_000_000  # that are read, over all channels
_LEADING_SAMPLES = 80_000_000  # and of the channel that the lines are sought in
_LEAST_RECORDS = 200
_TRIED_STATES = 3
_TRIED_CHANNELS = 2
_SAME_PEAK = 0.01
_LEAST_SHARE = 0.3  # of the share that a line has in the calibration, for another state to hold it too


class Survey(NamedTuple):
    run: Run
    channels: list[Glimpse]
    leading: Glimpse  # a usual channel
    states: States | None
    suggestion: Suggestion | None
    calibration_states: list[str]  # the one to build from comes first
    noise_run: Path | None
    warnings: list[str]

    def state_rms(self) -> dict[str, Floats]:
        return _by_state(self.leading, self.states)


def _by_state(seen: Glimpse, states: States | None) -> dict[str, Floats]:
    if not states:
        return {"": seen.rms}
    return {label: seen.rms[states.within([label], seen.time_ns)] for label in dict.fromkeys(states.labels)}


def _promise(rms: Floats) -> float:
    """A calibration has several peaks of many counts."""
    return float(np.sqrt(np.sort(find_peaks(rms).counts)[:-1]).sum()) if len(rms) >= MIN_PULSES else 0


def _suggestion(seen: Glimpse, states: States | None) -> tuple[Suggestion | None, str]:
    """And the state that it is for."""
    promise = {label: _promise(rms) for label, rms in _by_state(seen, states).items()}
    labels = sorted(
        filter(promise.get, promise), key=lambda label: (not label.upper().startswith("CAL"), -promise[label])
    )
    best: tuple[Suggestion | None, str] = None, ""
    for label in labels[:_TRIED_STATES]:
        settings = Settings(BUILT_IN.parse_list(SOFT_MIX), states=(label,) if states else ())
        files = ChannelFiles(seen.file.channel, (seen.file.path,), states=(states,) if states else ())
        with contextlib.suppress(TangentdError, ArithmeticError, ValueError, IndexError):
            if found := suggest(measure_sizes(files, settings), settings):
                if found.confidence == "sure":
                    return found, label
                best = best if best[0] else (found, label)
    return best


def _alike_states(seen: Glimpse, states: States, chosen: str) -> list[str]:
    """Those that have all of the chosen one's strong peaks."""
    by_state = _by_state(seen, states)
    peaks = find_peaks(by_state[chosen])
    strong = peaks.position[peaks.counts > _LEAST_SHARE * np.sort(peaks.counts)[-2:].min()]

    def shares(rms: Floats) -> Floats:
        return np.mean(np.abs(rms[:, None] / strong - 1) < _SAME_PEAK, axis=0)

    least = _LEAST_SHARE * shares(by_state.pop(chosen))
    return [
        chosen,
        *(label for label, rms in by_state.items() if len(rms) >= MIN_PULSES and (shares(rms) > least).all()),
    ]


def _runs(path: Path) -> tuple[Run, Path | None, list[str]]:
    """The run of pulses to look at, any noise run beside it, and a word on the others."""
    runs = find_runs(path)
    beside = {run.stem: run for each in (False, True) for run in find_runs(runs[0].stem.parent, noise=each)}
    candidates = runs + [run for run in beside.values() if path.is_dir() and run not in runs]
    with contextlib.suppress(TangentdError):
        candidates += find_runs(path, coefficients=True) if path.is_dir() else []
    opened = {}
    for run in (*beside.values(), *candidates):
        with contextlib.suppress(TangentdError):
            opened[run.stem] = open_files(Run(run.stem, dict(list(run.files.items())[:8])))[0]
    pulsed = {stem: any(map(holds_pulses, files)) for stem, files in opened.items()}
    chosen = max(
        candidates, key=lambda run: (pulsed.get(run.stem, -1), sum(f.count for f in opened.get(run.stem, ())))
    )
    mine = opened.get(chosen.stem)
    noise = [
        stem
        for stem, files in opened.items()
        if mine and pulsed[chosen.stem] and not pulsed[stem] and files[0].channel == mine[0].channel
        if files[0].geometry.matches(mine[0].geometry)
    ]
    others = dict.fromkeys(run.stem.name for run in candidates if run.stem not in (chosen.stem, *noise))
    return (
        chosen,
        noise[-1] if noise else None,
        [f"there are other runs here too: {', '.join(others)}"] * bool(others),
    )


def survey(path: Path, progress: Callable[[int, int], object] = lambda done, total: None) -> Survey:
    run, noise_run, warnings = _runs(path)
    files, faults = open_files(run)
    states = states_of(files, faults.append, required=False)
    channels = []
    for file in files:
        each = min(_ALL_SAMPLES // len(files), _LEADING_SAMPLES)
        channels.append(glimpse(file, max(each // file.geometry.samples, _LEAST_RECORDS)))
        progress(len(channels), len(files))
    # A channel with very many lone pulses is more likely to be triggering falsely than to be a good one.
    ranked = sorted(
        channels, key=lambda seen: len(seen.rms) and seen.file.count * (1 - sum((seen.faults or {}).values()))
    )
    usual = [ranked[3 * len(ranked) // 4], *ranked[len(ranked) // 2 :: -1]]
    leading = usual[0]
    suggestion = None
    calibrations: list[str] = []
    for seen in list({seen.file.channel: seen for seen in usual}.values())[:_TRIED_CHANNELS]:
        if len(files) * _LEADING_SAMPLES > _ALL_SAMPLES and len(seen.rms):
            seen = glimpse(seen.file, _LEADING_SAMPLES // seen.file.geometry.samples)
        suggestion, label = _suggestion(seen, states)
        if suggestion or seen.file is leading.file:
            leading = seen
        if suggestion:
            calibrations = _alike_states(seen, states, label) if states else []
            break
    return Survey(
        run=run,
        channels=channels,
        leading=leading,
        states=states,
        suggestion=suggestion,
        calibration_states=calibrations,
        noise_run=noise_run,
        warnings=warnings + faults,
    )


def as_map(found: Survey) -> dict[str, Any]:
    """What `survey --json` prints, but for the command."""
    suggestion = found.suggestion
    return {
        "run": str(found.run.stem),
        "noise_run": found.noise_run and str(found.noise_run),
        "channels": list(map(_channel_map, found.channels)),
        "states": _state_maps(found),
        "suggested_lines": suggestion.lines if suggestion else [],
        "suggested_states": found.calibration_states[:1],
        "source": suggestion and suggestion.source,
        "confidence": suggestion.confidence if suggestion else "unknown",
        "examined_channel": found.leading.file.channel,
        "warnings": found.warnings,
    }


def _channel_map(seen: Glimpse) -> dict[str, Any]:
    file = seen.file
    peaks = find_peaks(seen.rms) if len(seen.rms) >= MIN_PULSES else None
    return {
        "channel": file.channel,
        "records": file.count,
        "rate": (file.count - 1) / seen.span_s if seen.span_s > 0 else None,
        "samples": file.geometry.samples,
        "presamples": file.geometry.presamples,
        "sample_period_s": file.geometry.sample_period_s,
        "noise_rms": file.noise_rms if isinstance(file, OffFile) else seen.noise_rms,
        "pulse_height": None if seen.pulse is None else float(seen.pulse[np.abs(seen.pulse).argmax()]),
        "lone_share": seen.faults and 1 - sum(seen.faults.values()),
        "faults": seen.faults or {},
        "peaks_rms": sorted(peaks.position[np.argsort(-peaks.counts)[:12]].round(1).tolist())
        if peaks
        else [],
        "problem": seen.problem,
    }


def _state_maps(found: Survey) -> list[dict[str, Any]]:
    if not (states := found.states):
        return []
    file = found.leading.file
    times = np.concatenate([headers["time_ns"] for headers, _ in file.chunks()])
    first, last = time_span([file])
    seconds = 1e-9 * np.diff(np.clip([*states.time_ns, last], first, max(first, last)))
    return [
        {
            "name": label,
            "seconds": float(seconds[np.array(states.labels) == label].sum()),
            "records": int(states.within([label], times).sum()),
            "calibration": label in found.calibration_states,
        }
        for label in dict.fromkeys(states.labels)
    ]
