"""Finding and explaining an array's bad pixels, from the status and from the page in Chromium."""

import itertools
import json
import signal

import pytest

import bad_pixels
from harness import Feed, Process, Service, free_port, run, wait_for
from tangentd import save_bank

COUNT = 48
SAID = {
    "dead": "silent",
    "stops": "silent",
    "off": "misaligned",
    "wide": "wide",
    "jittering": "wide",
    "false": "no pulse",
    "flux": "flux slip",
    "dim": "low rate",
    "noisy": "stale",
    "clipped": "clipped",
}


@pytest.mark.slow
def test_each_bad_pixel_is_marked_and_explained_and_no_other(own, sim, page, tmp_path):
    from playwright.sync_api import expect

    expect.set_options(timeout=30_000)
    save_bank(bad_pixels.bank_of(sim, COUNT), tmp_path / "bank")
    places = "".join(f"{2 * n + 1} {520 * (n % 8)} {520 * (n // 8)} pixel{n}\n" for n in range(COUNT))
    (tmp_path / "map").write_text(f"spacing: 520\n{places}")
    feed, address = own(Feed(free_port())), f"127.0.0.1:{free_port()}"
    service = own(Service(tmp_path / "bank", "--source", feed.endpoint, "--kernel", "numpy"))
    viewer = own(Process("view", "--events", service.events, "--http", address, "--map", tmp_path / "map"))
    viewer.wait_for_log("is at")
    feed.await_indices(range(COUNT))
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    page.set_viewport_size({"width": 1366, "height": 768})
    page.goto(f"http://{address}/")

    sent = 0
    for messages in bad_pixels.seconds_of_messages(COUNT, 40, 40):
        began = service.status()["uptime_s"]
        feed.send(messages)
        service.settled(sent := sent + len(messages))
        wait_for(lambda began=began: service.status()["uptime_s"] > began + 0.4)
    status = json.loads(run("ctl", "--control", service.control.endpoint, "status", "--json").stdout)
    named = itertools.chain.from_iterable(each["channels"] or () for each in status["conditions"])
    assert set(named) == set(bad_pixels.BAD)
    assert page.locator("#spectrum").bounding_box()["height"] > 250

    page.click("nav button[value=array]")
    expect(page.locator("#marked")).to_have_text("12 marked")
    rows = [row.split() for row in page.locator("#ranking tbody tr").all_inner_texts()[:12]]
    for number, *words in rows:
        assert SAID[bad_pixels.BAD[int(number)].split()[0]] in " ".join(words)
    first, below = (page.locator(f"#grid button[value='{n}']").bounding_box() for n in (1, 9))
    assert first["x"] == below["x"] and first["y"] != below["y"]
    page.click("#grid button[value='30']")
    expect(page.locator("#pulses")).to_contain_text("jumps by whole flux quanta")
    assert not errors and viewer.end(signal.SIGTERM) == 0
