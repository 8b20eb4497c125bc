"""One self-contained HTML file for judging a bank."""

import base64
import contextlib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jinja2
import numpy as np
from threadpoolctl import threadpool_limits

from tangentd.bank import Bank, ChannelFilter
from tangentd.errors import FitError
from tangentd.events import GRADES, Flag, count_flags
from tangentd.formats.linefile import own_lines
from tangentd.formats.text import format_channels
from tangentd.monitoring.peers import is_comparable
from tangentd.records import Array
from tangentd.reports import figures
from tangentd.reports.ranking import ranked, sorted_remarks
from tangentd.reports.summary import LineMedians, describe_bank, line_medians, verdict
from tangentd.spectra.images import Image, around_strongest, channel_image
from tangentd.spectra.linefit import LineFit, fit_line
from tangentd.spectra.lines import LINES, Line
from tangentd.summary import LineSummary
from tangentd.workers import local_workers

EVENT_COLUMNS = ("channel", "energy", "energy_optimal", "flags", "grade")
_ALL_DETAILED = 12  # channels; of more, only the worst few and a usual one are
_WORST_DETAILED = 6
_IMAGE_BINS = 150
_MOST_EVENTS = 4_000_000


class Sample:
    """Thins a growing table of events, so that each event has the same chance to stay: the `share`."""

    def __init__(self) -> None:
        self.share = 1.0
        self._judged = 0
        self._rng = np.random.default_rng(0)

    def __call__(self, events: Array) -> Array:
        if self.share < 1:
            new = events[self._judged :][self._rng.random(len(events) - self._judged) < self.share]
            events.resize(self._judged + len(new), refcheck=False)
            events[self._judged :] = new
        if len(events) > _MOST_EVENTS:
            self.share /= 2
            events = events[self._rng.random(len(events)) < 0.5]
        self._judged = len(events)
        return events


def as_image(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def render(template: str, **values: Any) -> str:
    templates = jinja2.Environment(loader=jinja2.PackageLoader("tangentd.reports", "."), autoescape=True)
    return templates.get_template(template).render(**values)


def _array_image(bank: Bank, events: dict[str, Array] | None) -> Image | None:
    """From the events, or else from the calibration run."""
    numbers = np.array(sorted(bank.channels))
    if events:
        usable = is_comparable(events["flags"].astype(np.uint32))
        channels = events["channel"][usable]
        energies = events["energy"][usable]
    else:
        rng = np.random.default_rng(0)
        spectra = []
        for number in numbers.tolist():
            channel = bank.channels[number]
            counts = channel.diagnostics.spectrum.astype(int) if channel.diagnostics else np.zeros(1, int)
            cells = np.repeat(np.arange(len(counts)), counts)
            spectra.append((cells + rng.random(len(cells))) * channel.by_size.energy[-1] / len(counts))
        channels = np.repeat(numbers, list(map(len, spectra)))
        energies = np.concatenate(spectra)
    if len(numbers) < 2 or not len(energies):
        return None
    return channel_image(numbers, channels, energies, around_strongest(energies), _IMAGE_BINS)


def _grades(
    events: dict[str, Array], strongest: LineFit | None, known: Mapping[str, Line]
) -> list[dict[str, Any]]:
    """For each grade that occurs: its good and its degraded events, and the strongest line among the good."""
    rows = []
    for grade, name in enumerate(GRADES):
        own = events["grade"] == grade
        fit = None
        good = own & (events["flags"] == 0)
        degraded = own & (events["flags"] == Flag.DEGRADED.value)
        with contextlib.suppress(FitError):
            if strongest:
                line = known.get(strongest.line, strongest.line)
                window = (strongest.edges[0], strongest.edges[-1])
                fit = fit_line(events["energy"][good], line, window=window)
        if good.any() or degraded.any():
            rows.append(
                {"grade": grade, "name": name, "good": good.sum(), "degraded": degraded.sum(), "fit": fit}
            )
    return rows


def _observed(
    events: dict[str, Array],
    lines: Sequence[LineSummary | LineMedians],
    span: tuple[float, float],
    known: Mapping[str, Line],
) -> dict[str, Any]:
    """Counts, spectra and line fits for some events."""
    good = events["flags"] == 0
    energy = events["energy"][good]
    optimal = events["energy_optimal"][good]
    fits = {}
    unfitted = []
    for about in lines:
        line = known.get(about["name"], Line(about["name"], about["energy"]))
        try:
            fit = fit_line(energy, line)
        except FitError as error:
            unfitted.append(str(error))
            continue
        try:
            rival = fit_line(optimal, line, window=(fit.edges[0], fit.edges[-1]))
        except FitError:
            rival = None
        fits[line.name] = fit, rival
    return {
        "count": len(good),
        "good": len(energy),
        "flags": count_flags(events["flags"].astype(np.uint32)),
        "grades": _grades(
            events, max((fit for fit, _ in fits.values()), key=lambda fit: fit.counts, default=None), known
        ),
        "fits": fits,
        "unfitted": unfitted,
        "images": [as_image(png) for png in figures.spectra(energy, optimal, span, list(fits.values()))]
        if len(energy)
        else [],
    }


def _channel_page(
    channel: ChannelFilter, events: dict[str, Array] | None, known: Mapping[str, Line]
) -> tuple[int, dict[str, Any]]:
    with threadpool_limits(1):
        span = channel.limits.energy_low, channel.limits.energy_high
        observed = events and _observed(events, channel.summary["lines"], span, known)
        seen = channel.diagnostics
        images = [as_image(draw(channel, seen)) for draw in (figures.calibration_run, figures.model) if seen]
        return channel.channel, {"images": images, "observed": observed}


def make_report(
    bank: Bank,
    events: dict[str, Array] | None,
    detailed: Collection[int] | None,
    jobs: int = 1,
    progress: Callable[[int, int], object] = lambda done, total: None,
    warnings: Sequence[str] = (),
) -> str:
    """`events` holds `EVENT_COLUMNS`; the `detailed` channels get a section of plots each.

    With None, those of a large array are the worst few, and a usual one.
    """
    description = describe_bank(bank)
    channels = description["channels"]
    medians = line_medians(description)
    top_line = max(medians, key=lambda line: (2 * line["channels"] > len(channels), line["energy"]))
    table = ranked(channels, events, top_line["energy"])
    if detailed is None:
        some = table if len(table) <= _ALL_DETAILED else [*table[:_WORST_DETAILED], table[len(table) // 2]]
        detailed = [row["channel"] for row in some]
    progress(0, len(detailed))
    calls: list[tuple[Any, ...]] = [(bank.channels[number], None) for number in detailed]
    if events:
        order = np.argsort(events["channel"], kind="stable")
        ordered = events["channel"][order]
        rows = (order[slice(*np.searchsorted(ordered, [number, number + 1]))] for number in detailed)
        calls = [
            (call[0], {name: column[own] for name, column in events.items()})
            for call, own in zip(calls, rows, strict=True)
        ]
    pages = {}
    known = LINES | own_lines(bank.provenance)
    with local_workers(min(jobs, len(calls) // 3)) as run:
        for number, page in run(_channel_page, [(*call, known) for call in calls]):
            pages[number] = page
            progress(len(pages), len(calls))
    span = min(c["energy_range"][0] for c in channels), max(c["energy_range"][1] for c in channels)
    image = _array_image(bank, events)
    return render(
        "report.html",
        table=table,
        top_line=top_line,
        remarks=sorted_remarks(channels),
        image=image and as_image(figures.channel_image(image)),
        bank=description,
        warnings=warnings,
        medians=medians,
        verdict=verdict(medians),
        doubtful=format_channels(channel["channel"] for channel in channels if channel["warnings"]),
        doubted=format_channels(channel["channel"] for channel in channels if channel["doubts"]),
        with_notes=sum(bool(channel["notes"]) for channel in channels),
        overview=as_image(figures.overview(channels, top_line)),
        observed=events and len(channels) > 1 and _observed(events, medians, span, known),
        pages=pages,
    )
