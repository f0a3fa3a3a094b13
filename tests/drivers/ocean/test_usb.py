import gc
import re
import socket
import struct
import sys
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest
import usb.backend.libusb0
import usb.backend.libusb1
import usb.backend.openusb
from usb.core import USBError

from linestream import DamagedScanError, DriverConfigError, InstrumentError
from linestream.drivers.ocean.seabreeze_unit import USB_IDS
from linestream.drivers.registry import example_table, make_driver
from linestream.sim_instrument.instruments.device import pixel_polynomial
from linestream.sim_instrument.instruments.ocean_sts import SETTERS, OceanStsSimulator
from linestream.sim_instrument.instruments.ocean_usb import MODELS, OceanUsbSimulator
from linestream.sim_instrument.links.usb_backend import Handle, SimulatedBus
from linestream.sim_instrument.simulation import DEVICES

from ..driver_kit import DOCS, assert_shows, next_scan


class UsbSts(OceanStsSimulator):
    link = "usb"
    ids = (0x2457, 0x4000)
    config = OceanUsbSimulator.config

    def power_up(self):
        super().power_up()
        self.wire.ids, self.wire.endpoints, self.wire.baud = self.ids, {0x01: 64, 0x81: 64}, None

    def _execute(self, kind, argument):
        return bytes([len(self.serial_number)]) if kind == 0x101 else super()._execute(kind, argument)


class St(UsbSts):
    """Version 2 of the binary protocol, with 32 bytes of metadata. A sum of several spectra has 32 bits a pixel."""

    ids = (0x0999, 0x1000)
    spectra = (0x1C00,)
    summed = 1

    def adapt(self, scene):
        return scene.on_detector(1516, 16383)

    def _execute(self, kind, argument):
        terms = {0x1100: pixel_polynomial(self.scene), 0x1200: [1.0]}
        if kind in terms:
            return struct.pack(f"<{len(terms[kind]) + 1}f", len(terms[kind]) - 1, *terms[kind])
        if kind == 0xC01:
            self.exposure_word = int.from_bytes(argument, "little")
        return b"" if kind in (0xC01, 0xD01) else super()._execute(kind, argument)

    def _send_spectrum(self, request, raw):
        counts = (self.summed * self.scene.draw(self.rng).round()).astype("<u4" if self.summed > 1 else "<u2")
        self.wire.send(self._reply(request, 1, bytes(32) + counts.tobytes()))

    def _reply(self, *arguments):
        reply = super()._reply(*arguments)
        return reply[:2] + b"\x00\x20" + reply[4:]


class QePro(UsbSts):
    """It queues the exposures of the spectra that it has taken, and clips below its converter's range."""

    ids = (0x2457, 0x4004)
    spectra = (0x00100928,)
    nonlinearity = (1.0,)
    queued = ()

    def adapt(self, scene):
        return scene.on_detector(1044, 200_000)

    def _execute(self, kind, argument):
        if kind == 0x00100830:
            self.queued = ()
            return b""
        self.queued = [*self.queued, *[self.microseconds] * 5]
        return super()._execute(kind, argument)

    def _send_spectrum(self, request, raw):
        microseconds, *self.queued = self.queued or [self.microseconds]
        counts = np.minimum(self.scene.draw(self.rng) * microseconds / 20_000, 200_000)
        self.wire.send(self._reply(request, 1, bytes(32) + counts.astype("<u4").tobytes()))


@pytest.fixture
def use(monkeypatch):
    """Makes the simulator a model by name, or another firmware."""

    def choose(model):
        firmware = type("Model", (OceanUsbSimulator,), {"model": MODELS[model]}) if model in MODELS else model
        monkeypatch.setitem(DEVICES, "ocean-usb", firmware)

    return choose


@pytest.fixture
def two_units(serve):
    first, second = serve("ocean-usb"), serve("ocean-usb", "neon")
    second.device.serial_number = "SIM00002"
    (first.device.wire.bus / "second.json").symlink_to(second.device.wire.descriptors)
    return first, second


@pytest.mark.parametrize("model", MODELS)
def test_each_model_shows_the_scene_and_clips_at_its_saturation(model, use, connect):
    use(model)
    simulation, driver = connect("ocean-usb")
    scan = next_scan(driver)
    assert_shows(scan, simulation.scene)
    assert np.flatnonzero(np.isnan(scan.values)).tolist() == list(range(MODELS[model].unlit))
    driver.configure({"exposure": 0.05})
    scan = next_scan(driver)
    assert np.nanmax(scan.values) == scan.saturation


@pytest.mark.parametrize("hot_pixels", [(), (7, 600)])
def test_an_sts_gives_its_corrected_spectrum_without_its_hot_pixels(hot_pixels, use, connect):
    use(UsbSts)
    simulation, driver = connect("ocean-usb", quirks={"hot_pixels": hot_pixels})
    scan = next_scan(driver)
    assert_shows(scan, simulation.scene)
    assert tuple(np.flatnonzero(np.isnan(scan.values))) == hot_pixels


def test_processing_that_other_software_left_on_in_an_sts_is_turned_off(use, connect):
    use(UsbSts)
    simulation, driver = connect("ocean-usb", quirks={"boxcar": 5, "averages": 10, "binning": 2})
    assert_shows(next_scan(driver), simulation.scene)
    assert (simulation.device.averages, simulation.device.binning) == (1, 0)


def test_an_exposure_that_the_unit_refuses_is_not_published(use, connect, monkeypatch):
    use(UsbSts)
    monkeypatch.setitem(SETTERS, 0x00110010, ("microseconds", 4, range(10, 1_000_000)))
    _, driver = connect("ocean-usb")
    with pytest.raises(DriverConfigError, match="the STS refused an exposure of 2 s"):
        driver.configure({"exposure": 2.0})
    assert next_scan(driver).settings["exposure"] == 0.02


def test_a_qe_pro_gives_fresh_spectra_that_clip_at_their_saturation(use, connect):
    use(QePro)
    _, driver = connect("ocean-usb", "neon")
    assert np.nanmax(next_scan(driver).values) == pytest.approx(140_000, rel=0.05)
    driver.configure({"exposure": 0.06})
    scan = next_scan(driver)
    assert np.nanmax(scan.values) == scan.saturation == 200_000


def test_an_ocean_device_of_an_unknown_model_is_named(use, connect):
    use(type("FlameNir", (OceanUsbSimulator,), {"model": replace(MODELS["Flame-S"], product=0x104B)}))
    with pytest.raises(InstrumentError, match="2457:104b is plugged in, but its model is not supported"):
        connect("ocean-usb")


def test_an_st_that_was_left_adding_spectra_up_is_refused(use, connect):
    use(St)
    with pytest.raises(InstrumentError, match="set its scans to average to 1"):
        connect("ocean-usb", "neon", quirks={"summed": 10})[1].read()


def test_an_st_is_read(use, connect):
    use(St)
    simulation, driver = connect("ocean-usb", "neon", nonlinearity=[1.0])
    scan, scene = next_scan(driver), simulation.scene
    np.testing.assert_allclose(scan.axis, scene.axis[:1503], rtol=1e-6)
    assert np.abs((scan.values - scene.clean[:1503]) / scene.sigma[:1503]).max() < 6.5


def test_an_st_is_sent_its_exposure_in_the_steps_that_its_page_warns_of(use, connect):
    """Only hardware can show whether these steps are right, so a change in seabreeze must not pass unseen."""
    use(St)
    simulation, driver = connect("ocean-usb", "neon", exposure=0.1)
    assert (next_scan(driver).settings["exposure"], simulation.device.exposure_word) == (0.1, 10_000)
    assert "in steps of 10 µs, and only hardware can show" in (DOCS / "instruments/ocean.md").read_text("utf-8")


def test_the_exposure_follows_the_models_steps_and_limits(use, connect):
    use("USB2000")
    simulation, driver = connect("ocean-usb", exposure=0.0046)
    assert next_scan(driver).settings["exposure"] == 0.005
    with pytest.raises(DriverConfigError, match=r"USB2000 takes an exposure of 0.003 s to under 655.35 s"):
        driver.configure({"exposure": 0.001})
    assert next_scan(driver).settings["exposure"] == simulation.device.microseconds / 1e6 == 0.005


def test_a_unit_is_found_by_its_serial_number_with_no_reset_and_no_network(two_units, driver_for, monkeypatch):
    first, second = two_units
    create = socket.socket.__init__

    def create_only_local(self, family=socket.AF_INET, *arguments, **keywords):
        assert family == socket.AF_UNIX
        create(self, family, *arguments, **keywords)

    monkeypatch.setattr(socket.socket, "__init__", create_only_local)
    driver = driver_for(first, serial_number="SIM00002")
    assert driver.open() == "Ocean FLAMES SIM00002"
    assert_shows(next_scan(driver), second.scene)
    driver.close()
    gc.collect()
    assert (first.device.wire.resets, second.device.wire.resets) == (0, 1)


def test_a_unit_in_use_is_left_undisturbed(two_units, driver_for):
    first, _ = two_units
    owner = driver_for(first)
    owner.open()
    next_scan(owner)
    heard = len(first.device.heard)
    with pytest.raises(InstrumentError, match=r"no free .* 'SIM00001'; USB 001:002: busy.*FLAMES SIM00002"):
        driver_for(first).open()
    driver_for(first, serial_number="SIM00002").open()
    gc.collect()
    assert (first.device.wire.resets, len(first.device.heard)) == (0, heard)
    assert_shows(next_scan(owner), first.scene)


def test_among_several_units_none_is_guessed(two_units, driver_for):
    with pytest.raises(InstrumentError, match=r"so set serial_number; .*SIM00001; .*SIM00002"):
        driver_for(two_units[0], serial_number=None).open()


@pytest.mark.parametrize("unread", [bytes(1024) + b"\x69", 3 * (bytes(4096) + b"\x69")])
def test_what_an_interrupted_read_left_behind_is_discarded(unread, connect):
    simulation, driver = connect("ocean-usb", quirks={"unread": unread, "trigger_mode": 3})
    assert_shows(next_scan(driver), simulation.scene)


def test_a_reply_that_an_earlier_host_left_unread_is_discarded(connect, monkeypatch):
    def open_with_a_reply_waiting(_, device):
        handle = Handle(device)
        handle.packets[0x81].append(b"\x05\x01" + bytes(15))
        return handle

    monkeypatch.setattr(SimulatedBus, "open_device", open_with_a_reply_waiting)
    simulation, driver = connect("ocean-usb")
    assert_shows(next_scan(driver), simulation.scene)


def test_a_rounding_error_of_the_stretch_does_not_hide_clipping(connect):
    level = next(level for level in range(29000, 65535) if level * (65535 / level) < 65535)
    quirks = {"model": replace(MODELS["Flame-S"], saturation_level=level)}
    scan = next_scan(connect("ocean-usb", quirks=quirks, exposure=0.05, nonlinearity=[1.0])[1])
    assert np.nanmax(scan.values) == scan.saturation


def test_the_udev_rule_covers_every_vendor_that_seabreeze_knows():
    rules = (files("linestream.systemd") / "70-linestream.rules").read_text()
    vendors = re.search(r'^SUBSYSTEM=="usb".*ATTR\{idVendor\}=="(.*?)".*GROUP="dialout"', rules, re.MULTILINE)[1]
    assert set(vendors.split("|")) == {f"{vendor:04x}" for vendor, _ in USB_IDS}


def test_half_a_spectrum_is_damaged_and_the_unit_is_reset(connect):
    simulation, driver = connect("ocean-usb", timeout=1.0)
    next_scan(driver)
    simulation.inject("cut")
    with pytest.raises(DamagedScanError):
        driver.read()
    assert simulation.device.wire.resets == 1


def test_blank_slots_leave_the_coefficients_to_the_config(connect):
    quirks = {"blank_slots": tuple(range(1, 15))}
    with pytest.raises(InstrumentError, match="set `wavelength` in the config"):
        connect("ocean-usb", quirks=quirks)
    with pytest.raises(InstrumentError, match=r"instrument.wavelength: .* no steadily"):
        connect("ocean-usb", quirks=quirks, wavelength=[500, 1, -0.001])
    scan = next_scan(connect("ocean-usb", quirks=quirks, wavelength=[900, -0.25])[1])
    np.testing.assert_allclose(scan.axis, 900 - 0.25 * np.arange(2048))
    assert scan.settings["linearised"] is False


def test_a_missing_permission_names_the_udev_rule(connect, monkeypatch):
    def refuse(*_):
        raise USBError("Access denied", errno=13)

    monkeypatch.setattr(SimulatedBus, "open_device", refuse)
    with pytest.raises(InstrumentError, match="permission denied; install linestream's udev rule"):
        connect("ocean-usb")


def test_a_missing_library_is_named(monkeypatch, tmp_path):
    for backend in (usb.backend.libusb0, usb.backend.libusb1, usb.backend.openusb):
        monkeypatch.setattr(backend, "get_backend", lambda: None)
    with pytest.raises(InstrumentError, match="apt install libusb"):
        make_driver({"driver": "ocean-usb"}, tmp_path).open()
    monkeypatch.setitem(sys.modules, "seabreeze", None)
    assert "exposure" in example_table("ocean-usb")
    with pytest.raises(DriverConfigError, match="install the extra `usb`"):
        make_driver({"driver": "ocean-usb"}, tmp_path)
