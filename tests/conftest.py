import contextlib
import ctypes
import gc
import json
import os
import secrets
import shutil
import signal
from types import SimpleNamespace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")

import pytest
from hypothesis import HealthCheck, settings

import epics_env  # noqa: F401
import harness
import sharing
from accuracy import DATA, LINES, SOFT_LINES
from tangentd import apply_bank, build_bank, load_bank, save_bank
from tangentd.cli import main
from tangentd.kernel import loading
from tangentd.simulation.runs import Simulation
from tangentd.workers import core_count

# A shell's background job ignores Ctrl-C, and would pass that on to the commands under test.
signal.signal(signal.SIGINT, signal.default_int_handler)

# glibc would fetch each large array's pages from the system anew, which is a tenth of the tests' time.
if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
    M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4
    mallopt(M_TRIM_THRESHOLD, 512 << 20)
    mallopt(M_MMAP_MAX, 0)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


_MARKER_OF_FIXTURE = {"data": "real", "real": "real", "tool": "tools"}


def pytest_xdist_auto_num_workers():
    """Twice the cores, since many tests spend most of their time waiting for another process."""
    return 2 * core_count()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks the tests that need more than a fresh clone has, before `-m` chooses among them."""
    for item in items:
        for fixture in _MARKER_OF_FIXTURE.keys() & item.fixturenames:
            item.add_marker(_MARKER_OF_FIXTURE[fixture])


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What the tests import lasts for the whole run, so it is never searched for garbage."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def _missing(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        _missing(f"the real data are not at {DATA} (set TANGENTD_DATA)")
    return DATA


@pytest.fixture(scope="session")
def tool():
    """Finds a program that pip does not install, under any of its names."""

    def find(*names):
        return next(filter(None, map(shutil.which, names)), None) or _missing(
            f"{names[0]} is not on the PATH"
        )

    return find


@pytest.fixture(autouse=True, scope="session")
def shared_folder(tmp_path_factory, worker_id):
    own = tmp_path_factory.getbasetemp()
    sharing.folder = own if worker_id == "master" else own.parent


def _built(pulses, noise, lines, path):
    """Each worker has its own file of the bank, since a service keeps its state beside that."""
    save_bank(sharing.shared_bank(build_bank)(pulses, noise, tuple(lines)), path)
    bank = load_bank(path)
    return SimpleNamespace(
        pulses=pulses, noise=noise, lines=lines, path=path, bank=bank, events=apply_bank(bank, pulses)
    )


@pytest.fixture(scope="session")
def sim(tmp_path_factory):
    """Four simulated channels, numbered 1 to 4 at indices 0 to 3, and their bank."""
    simulation = Simulation(channels=4, pulses=1500, drift=5e-4, pileup=0.02, noise_records=300)
    folder = sharing.written(simulation)
    result = _built(folder / "pulses", folder / "noise", LINES, tmp_path_factory.mktemp("sim") / "sim.bank")
    result.simulation, result.file = (
        simulation,
        lambda channel: folder / f"pulses/sim_pulses_chan{channel}.ljh",
    )
    return result


@pytest.fixture(scope="session")
def nsls2(data, tmp_path_factory):
    files = (data / f"nsls2/20240405_run000{run}_chan1.ljh" for run in (1, 0))
    return _built(*files, SOFT_LINES, tmp_path_factory.mktemp("nsls2") / "bank")


@pytest.fixture(scope="session")
def bessy(data, tmp_path_factory):
    files = (data / f"bessy/20240727_run000{run}_chan4219.ljh" for run in (1, 0))
    return _built(*files, SOFT_LINES, tmp_path_factory.mktemp("bessy") / "bank")


@pytest.fixture(scope="session")
def aps(data, tmp_path_factory):
    files = data / "aps/regress_chan1.ljh", data / "aps/regress_noise_chan1.ljh"
    return _built(*files, ["600"], tmp_path_factory.mktemp("aps") / "bank")


@pytest.fixture(params=["nsls2", "bessy"])
def real(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process. Anything that would be a traceback fails the test."""

    def call(*arguments):
        capsys.readouterr()
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err, json=lambda: json.loads(out))

    return call


@pytest.fixture
def blank_plots(monkeypatch):
    """For tests that do not look at a report's plots. Those are drawn, but with no layout and no pixels."""

    def as_png(figure):
        figure.set_layout_engine(None)
        figure.draw_without_rendering()
        return b""

    monkeypatch.setattr("tangentd.reports.figures.as_png", as_png)


@pytest.fixture(autouse=True)
def state_folder(monkeypatch, tmp_path_factory):
    monkeypatch.setenv(
        "XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / f"state-{secrets.token_hex(4)}")
    )


@pytest.fixture(autouse=True, scope="session")
def cache_folder(pytestconfig, tmp_path_factory):
    """The compiled kernel is kept from run to run, but not among the user's own files."""
    cache = getattr(pytestconfig, "cache", None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(
            "XDG_CACHE_HOME", str(cache.mkdir("kernel") if cache else tmp_path_factory.mktemp("kernel"))
        )
        yield


@pytest.fixture(scope="session")
def kernel(cache_folder):
    return loading.load()


@pytest.fixture
def own():
    """Takes anything with `close`, and closes it after the test."""
    with contextlib.ExitStack() as stack:
        yield lambda thing: stack.enter_context(contextlib.closing(thing))


@pytest.fixture
def attach(own, request):
    """Starts a service on a feed, with a listener, and waits until all three are connected."""

    def start(bank, *flags, indices=range(4), high_water_mark=0):
        if "kernel" not in request.fixturenames and "--kernel" not in flags:
            flags = *flags, "--kernel", "numpy"  # or a busy service would leave a compiler running
        feed = own(harness.Feed(harness.free_port(), high_water_mark))
        service = own(harness.Service(bank, "--source", feed.endpoint, *flags))
        listener = own(harness.Listener(service.events)).ready()
        feed.await_indices(indices)
        return feed, service, listener

    return start


@pytest.fixture
def page(tool):
    from playwright.sync_api import sync_playwright

    browser_path = tool("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=browser_path, args=["--disable-quic", "--disable-gpu"]
        )
        yield browser.new_page(viewport={"width": 1400, "height": 850})
        browser.close()
