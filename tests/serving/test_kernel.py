"""Which kernel the service takes, and when."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import harness
from altering import assert_same_energies
from harness import Service, messages, wait_for
from tangentd import FormatError, save_bank
from tangentd.filtering.engine import Engine
from tangentd.formats.bankfile import bank_for_engine
from tangentd.kernel import loading


@pytest.mark.parametrize(
    ("channels", "choice", "taken"),
    [(4, "auto", "numpy"), (40, "auto", "compiled"), (4, "compiled", "compiled"), (40, "numpy", "numpy")],
)
@pytest.mark.slow
def test_either_kernel_equals_apply_through_a_reload(kernel, sim, attach, tmp_path, channels, choice, taken):
    save_bank(harness.cloned(sim.bank, channels), tmp_path / "array.bank")
    feed, service, listener = attach(tmp_path / "array.bank", "--kernel", choice)
    assert service.status()["kernel"] == taken
    many = messages(sim.file(1), 600)
    for start in (0, 300):
        feed.send(many[start : start + 300])
        assert_same_energies(listener.events(300), sim.events[start : start + 300])
        service.control.reload()


def test_numpy_goes_on_where_the_kernel_cannot_be_kept(sim, own, tmp_path):
    save_bank(harness.cloned(sim.bank, 40), bank := tmp_path / "array.bank")
    source = harness.local(harness.free_port())
    environment = os.environ | {"XDG_CACHE_HOME": str(bank)}  # a file, so no folder can be made in it
    service = own(Service(bank, "--source", source, env=environment))
    assert service.status()["kernel"] == "numpy" and "set XDG_CACHE_HOME" in service.log
    insisting = own(Service(bank, "--source", source, "--kernel", "compiled", env=environment))
    assert insisting.popen.wait(harness.PATIENCE_S) == 1 and "cannot be used" in insisting.log


@pytest.mark.slow
def test_a_small_array_takes_up_the_kernel_when_it_gets_busy(kernel, sim, attach):
    feed, service, listener = attach(sim.path)
    many, sent = messages(sim.file(1), 1500), []

    def changed():
        feed.send(many)
        sent.append(len(listener.events(len(many))))
        return service.status()["kernel"] == "compiled"

    wait_for(changed, 90)
    changed()
    assert service.settled(sum(sent))["records"]["published"] == sum(sent) == len(sent) * len(many)


@pytest.mark.slow
def test_the_cache_suits_any_host_and_a_damaged_one_is_not_used(kernel, tmp_path, monkeypatch):
    good = loading.cache_folder()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("platform.node", lambda: "another")
    assert not loading.is_compiled()
    own = shutil.copytree(good, loading.cache_folder())
    assert loading.is_compiled()
    (code := next(own.rglob("*.nbc"))).write_bytes(code.read_bytes()[:1000])
    assert not loading.is_compiled()
    monkeypatch.setattr(loading, "_SHIPPED", good.parent)
    loading.load()
    assert code.read_bytes() == (good / code.relative_to(own)).read_bytes()


@pytest.mark.slow
def test_apply_gives_the_same_on_every_core_and_with_either_kernel(kernel, cli, sim, tmp_path):
    for options in (("--kernel", "compiled", "-j", 3), ("--kernel", "numpy", "-j", 1)):
        assert cli("apply", sim.path, sim.pulses, "-o", tmp_path / "e.npy", *options).code == 0
        assert_same_energies(np.load(tmp_path / "e.npy"), sim.events)


def test_a_bank_that_is_overwritten_while_it_is_loaded_is_refused(sim, tmp_path):
    path = Path(shutil.copy(sim.path, tmp_path))
    with pytest.raises(FormatError, match="changed while"), bank_for_engine(path, lambda: None) as bank:
        path.write_bytes(bytes(path.stat().st_size))
        Engine(list(bank.channels.values()))
