"""The viewer's histograms, its JSON, and its page in Chromium."""

import json
import shutil
import signal
import urllib.error
import urllib.request

import numpy as np
import pytest
import silx.io

from accuracy import drawn
from harness import Feed, Process, free_port, wait_for
from tangentd import EVENT_DTYPE, EventBatch
from tangentd.consumers.counting.histograms import SparseSpectra
from tangentd.consumers.counting.waterfall import Waterfall
from tangentd.formats.messages import encode_events
from tangentd.formats.notices import HEALTH_TOPIC, Health
from tangentd.spectra.lines import LINES

MARKUP = "<img src=x onerror=alert(1)>"


def test_bins_coarsen_to_stay_bounded_and_lose_no_count():
    spectra, rng = SparseSpectra(max_bins=5000), np.random.default_rng(0)
    groups, energies = rng.integers(0, 20, 1_500_000), rng.uniform(0, 8192, 1_500_000)
    for rows in np.array_split(np.arange(len(groups)), 20):
        spectra.add(groups[rows], energies[rows])
    spectra.add(np.full(3, 7), np.array([np.nan, -5, np.inf]))
    _, edges, counts = spectra.select(7, 8)
    assert spectra.stored_bins <= 5000 and spectra.bin_ev == 64
    assert (
        np.histogram(edges, 16, (0, 8192), weights=counts)[0]
        == np.histogram(energies[groups == 7], 16, (0, 8192))[0]
    ).all()


def test_the_waterfall_places_counts_in_time_and_energy():
    waterfall, edges = Waterfall(), np.linspace(500, 1000, 6)
    for second in (0, 1, 3, 20):
        waterfall.add(9000.5 + second, np.array([550.0 + 100 * (second % 5)] * 3 + [np.nan, np.inf, -1]))
    rows = waterfall.image(9021, 1, edges)
    assert np.argwhere(rows == 3).tolist() == [[0, 0], [1, 1], [3, 3], [20, 0]] and rows.sum() == 12
    assert waterfall.image(9021, 15, edges).tolist() == [[3, 3, 0, 3, 0]]


class Viewer:
    """A viewer that has had 11,000 Mn events in one state and 11,000 Cu events in another."""

    def __init__(self, own):
        self.feed, port, rng = own(Feed(free_port())), free_port(), np.random.default_rng(0)
        self.url = f"http://127.0.0.1:{port}/"
        self.process = own(
            Process(
                "view",
                "--events",
                self.feed.endpoint,
                "--http",
                f"127.0.0.1:{port}",
                "--region",
                "Mn=5870,5910",
            )
        )
        self.process.wait_for_log("the live spectrum is at")
        self.feed.await_prefixes([b"events"])
        self.events = np.zeros((2, 11_000), EVENT_DTYPE)
        for sequence, (events, line, state) in enumerate(
            zip(self.events, ("MnKAlpha", "CuKAlpha"), ("CAL", MARKUP), strict=True)
        ):
            events["energy"], events["energy_optimal"] = (
                drawn(LINES[line], fwhm, 10_000, rng) for fwhm in (3, 5)
            )
            events["channel"], events["flags"], events["residual_rms"] = (
                rng.integers(1, 9, 11_000),
                rng.random(11_000) < 0.1,
                5,
            )
            self.send(events, sequence, state)
        wait_for(lambda: self.get("summary")["events"] == 22_000)

    def send(self, events, sequence, state="CAL"):
        self.feed.send(
            [
                (
                    b"events",
                    encode_events(EventBatch(events, "session", sequence, "bank", state, 11_000 * sequence)),
                )
            ]
        )

    def get(self, path, **options):
        try:
            with urllib.request.urlopen(urllib.request.Request(f"{self.url}api/{path}", **options)) as reply:
                return json.load(reply)
        except urllib.error.HTTPError as error:
            return json.load(error) | {"status": error.code}


@pytest.fixture
def viewer(own):
    return Viewer(own)


def test_spectra_regions_and_fits_as_json(viewer):
    events = viewer.events[0]
    good = events[events["flags"] == 0]
    selections = {
        "": good,
        "&events=all": events,
        "&channel=3": good[good["channel"] == 3],
        "&state=CAL": good,
        "&state=none": good[:0],
    }
    for query, chosen in selections.items():
        spectrum = viewer.get(f"spectrum?low=5880&high=5912&bins=64{query}")
        assert (spectrum["low"], spectrum["width"]) == (5880, 0.5)
        for key, column in (("tangent", "energy"), ("optimal", "energy_optimal")):
            assert spectrum[key] == np.histogram(chosen[column], 64, (5880, 5912))[0].tolist()
    assert viewer.get("regions")["regions"][0]["counts"] == np.count_nonzero(
        (good["energy"] >= 5870) & (good["energy"] < 5910)
    )
    fit = viewer.get("fit?low=7900&high=8200")
    assert fit["line"] == "CuKAlpha" and [each["fwhm"] for each in fit["fits"].values()] == pytest.approx(
        [3, 5], abs=0.35
    )
    for bad in (
        "spectrum?bins=999999",
        "spectrum?low=nan&high=1",
        "spectrum?channel=x",
        "fit?low=10&high=20",
        "fit?line=Unobtainium",
    ):
        assert viewer.get(bad)["status"] == 400
    assert viewer.get("regions", data=b'{"name": "a", "low": 5, "high": 1}')["status"] == 400
    assert viewer.get("clear", data=b"", headers={"Origin": "http://elsewhere.invalid"})["status"] == 403
    assert viewer.get("clear", data=b"", headers={"Host": "elsewhere.invalid"})["status"] == 403
    assert "status" not in viewer.get("regions", headers={"Host": "localhost:1"})
    assert viewer.process.end(signal.SIGTERM) == 0


def test_the_page(viewer, page, tmp_path):
    from playwright.sync_api import expect

    expect.set_options(timeout=20_000)
    errors, requests = [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("request", lambda request: requests.append(request.url))
    page.on(
        "dialog",
        lambda dialog: dialog.accept() if dialog.type == "confirm" else errors.append(dialog.message),
    )
    page.goto(viewer.url)

    def plotted(expression):
        return page.evaluate(f"(({{data, layout}}) => {expression})(document.getElementById('spectrum'))")

    def shows_total(count):
        wait_for(
            lambda: plotted("data.at(-1).y.reduce((a, b) => a + b, 0)") == pytest.approx(count, rel=0.005)
        )

    expect(page.locator("#events")).to_have_text("22,000")
    expect(page.locator("#current-state")).to_have_text(MARKUP)
    expect(page.locator("#grid button")).to_have_count(8)
    good = viewer.events[viewer.events["flags"] == 0]
    shows_total(len(good))
    assert plotted("data.map((trace) => trace.name)") == ["Optimal filter", "Tangent filter"]
    assert "Mn Kα" in plotted("layout.annotations.map((note) => note.text)")
    page.select_option("#quality", "all")
    shows_total(22_000)
    page.select_option("#state", label=MARKUP)
    shows_total(11_000)
    page.select_option("#state", "")
    page.locator("#grid button").nth(2).click()
    shows_total(np.count_nonzero(viewer.events["channel"] == 3))
    page.select_option("#channel", "")
    page.check("#log")
    wait_for(lambda: plotted("layout.yaxis.type") == "log")
    shows_total(22_000)

    coarse, box = plotted("data[0].dx"), page.locator("#spectrum").bounding_box()
    page.mouse.move(box["x"] + 100, box["y"] + 150)
    page.mouse.down()
    page.mouse.move(box["x"] + 300, box["y"] + 150, steps=5)
    page.mouse.up()
    wait_for(lambda: plotted("data[0].dx") < coarse)
    page.check("#fit")
    expect(page.locator("#fit-result")).to_contain_text("Mn Kα at 5898.")
    expect(page.locator("#fit-result .energy")).to_contain_text("eV FWHM")
    with page.expect_download() as download:
        page.click("#download")
    table = np.loadtxt(download.value.path(), delimiter=",", skiprows=1)
    assert table[table[:, 2].argmax(), 0] == pytest.approx(5898.8, abs=1.5)

    for kind, counts in (("mca", "1.1/measurement/mca_0/data"), ("h5", "entry/data/counts")):
        with page.expect_download() as download:
            page.click(f"[data-kind={kind}]")
        with silx.io.open(shutil.copy(download.value.path(), tmp_path / f"s.{kind}").as_posix()) as file:
            assert np.ravel(file[counts][()]).tolist() == table[:, 2].tolist()
    wait_for(lambda: page.evaluate("waterfall.data[0].customdata.flat().reduce((a, b) => a + b)") > 9000)

    for name, value in (("name", MARKUP), ("low", "8000"), ("high", "8100")):
        page.fill(f"#region-form [name={name}]", value)
    page.click("#region-form button")
    expect(page.locator("#regions td:first-child")).to_have_text(["Mn", MARKUP])
    expect(page.locator("#banners .danger")).to_contain_text("The stream has stopped")
    page.click("#pause")
    viewer.send(viewer.events[0], 5)
    expect(page.locator("#banners")).to_contain_text("Gaps in the stream: 3 messages (33000 events)")
    expect(page.locator("#events")).to_have_text("22,000")
    page.click("#pause")
    expect(page.locator("#events")).to_have_text("33,000")
    page.uncheck("#fit")
    page.click("#clear")
    expect(page.locator("#events")).to_have_text("0")
    assert not errors and all(url.startswith((viewer.url, "data:", "blob:")) for url in requests)
    viewer.process.end(signal.SIGTERM)
    expect(page.locator("#banners")).to_contain_text("The viewer is not answering")


def test_the_page_shows_the_services_health_and_keeps_its_choices(viewer, page, own):
    from playwright.sync_api import expect

    expect.set_options(timeout=20_000)
    viewer.feed.await_prefixes([HEALTH_TOPIC])
    health = Health(
        "session", 0, "new", "", [MARKUP], ["channel 2: odd"], True, [0, 1], [11], [3], [], [12], [], [2]
    )
    batch = EventBatch(viewer.events[0][:5], "session", 2, "new", "CAL", 22_000)
    viewer.feed.send([(b"events", encode_events(batch)), (HEALTH_TOPIC, health.encode())])
    page.goto(viewer.url)
    for text in (f"Service: {MARKUP}", "12 are dead", "11 failed", "3 are switched off", "spans 2 banks"):
        expect(page.locator("#banners")).to_contain_text(text)
    expect(page.locator("#doubts li")).to_have_text("channel 2: odd")
    expect(page.locator("#tracking")).to_have_text("On")
    expect(page.locator("#grid .off")).to_have_text(["3", "11"])
    expect(page.locator("#rate")).to_have_text("0")
    page.select_option("#channel", "5")
    page.select_option("#state", label=MARKUP)
    page.select_option("#zoom", "CuKAlpha")
    page.check("#log")
    page.goto(page.url)
    expect(page.locator("#events")).to_have_text("22,005")
    assert (page.input_value("#channel"), page.input_value("#state")) == ("5", f"={MARKUP}")
    wait_for(
        lambda: page.evaluate("(({layout: l}) => l.yaxis.type == 'log' && l.xaxis.range[0] > 7900)(spectrum)")
    )

    viewer.get("regions", data=b'{"name": "kept", "low": 5, "high": 9}')
    viewer.process.end(signal.SIGKILL)
    own(Process("view", "--events", viewer.feed.endpoint, "--http", viewer.url[7:-1])).wait_for_log("is at")
    assert [(r["name"], r["high"], r["channels"]) for r in viewer.get("regions")["regions"]] == [
        ("kept", 9, "all")
    ]
