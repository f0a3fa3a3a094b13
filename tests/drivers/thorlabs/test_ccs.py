import struct
from pathlib import Path

import numpy as np
import pytest

from linestream import InstrumentError
from linestream.drivers.thorlabs import ccs
from linestream.sim_instrument.instruments.thorlabs_ccs import ThorlabsCcsSimulator, firmware_script

from ..driver_kit import assert_shows, next_scan, persist


@pytest.mark.parametrize(("model", "loader_id"), [("CCS100", 0x8080), ("CCS175", 0x8086), ("CCS200", 0x8088)])
def test_each_model_gets_its_firmware_after_every_power_cut(model, loader_id, connect, monkeypatch, tmp_path):
    monkeypatch.setattr(ThorlabsCcsSimulator, "loader_id", loader_id)
    (tmp_path / f"{model}.spt").write_bytes(firmware_script())
    simulation, driver = connect("thorlabs-ccs", firmware=f"{model}.spt", timeout=2.0)
    assert next_scan(driver).identity == f"Thorlabs {model} SIM00001"
    simulation.inject("unplug", seconds=0.05)
    assert_shows(persist(driver, errors := []), simulation.scene)
    assert errors
    assert simulation.device.eeprom_writes == 0


def test_a_unit_that_has_its_firmware_needs_no_file(connect, driver_for):
    simulation, driver = connect("thorlabs-ccs")
    driver.close()
    simulation.device.unread = bytes(2 * 3694)
    (driver := driver_for(simulation, firmware=None)).open()
    assert_shows(next_scan(driver), simulation.scene)


def with_request(number):
    script = bytearray(firmware_script())
    script[33 + 16] = number
    return script


@pytest.mark.parametrize(
    ("name", "script", "message"),
    [
        (None, b"", "the CCS200 needs its firmware; set firmware to your CCS200.spt"),
        ("CCS100.spt", firmware_script(), "the CCS200 needs its firmware"),
        ("CCS200.hex", b":020000040000FA\n", "not a firmware script"),
        ("CCS200.spt", firmware_script()[:-40], "cut or damaged"),
        ("CCS200.spt", firmware_script()[:-20], "cut or damaged"),
        ("CCS200.spt", with_request(0x21), "request 0x21, which does not load the RAM"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_nothing_is_sent_from_a_wrong_file(name, script, message, serve, driver_for, tmp_path):
    simulation = serve("thorlabs-ccs")
    (tmp_path / (name or "unused")).write_bytes(script)
    with pytest.raises(InstrumentError, match=message):
        driver_for(simulation, firmware=name).open()
    assert not simulation.device.heard


def test_a_program_that_does_not_start_is_named(serve, driver_for, monkeypatch):
    monkeypatch.setattr(ccs, "BOOT_SECONDS", 0.1)
    simulation = serve("thorlabs-ccs")
    Path(simulation.instrument["firmware"]).write_bytes(firmware_script(b"another program"))
    with pytest.raises(InstrumentError, match="did not start with the firmware"):
        driver_for(simulation).open()


def test_a_unit_is_found_by_its_serial_number(serve, driver_for):
    first, second = serve("thorlabs-ccs"), serve("thorlabs-ccs", "helium")
    second.device.serial_number = "M00412345"
    (first.device.wire.bus / "second.json").symlink_to(second.device.wire.descriptors)
    with pytest.raises(InstrumentError, match=r"so set serial_number; .*SIM00001; .*M00412345"):
        driver_for(first, serial_number=None).open()
    (driver := driver_for(first, serial_number="M00412345")).open()
    assert_shows(next_scan(driver), second.scene)


@pytest.mark.parametrize("field", [b"\xff" * 34, struct.pack("<4dH", 500, 0.1, 0, 0, 1234)], ids=["blank", "damaged"])
def test_unusable_stored_wavelengths_are_left_to_the_config(field, connect):
    with pytest.raises(InstrumentError, match="set `wavelength`"):
        connect("thorlabs-ccs", quirks={"wavelength_field": field})
    _, driver = connect("thorlabs-ccs", quirks={"wavelength_field": field}, wavelength=[200.0, 0.25])
    assert next_scan(driver).axis[[0, -1]].tolist() == [200, 200 + 3647 / 4]


def test_the_checksum_is_the_standard_one():
    assert ccs._crc16(b"123456789") == 0x4B37


def test_every_exposure_fits_the_units_counters():
    for seconds in np.geomspace(1e-5, 60, 500):
        words = ccs.encode_exposure(seconds)
        prescaler, idle, count = (word - (nibble << 12) for nibble, word in enumerate(struct.unpack(">3H", words)))
        assert 0.165 * (count - idle + 8) <= idle < count < 4096
        assert (count + 9) << prescaler >= 3694
        assert ccs.decode_exposure(words) == pytest.approx(seconds, rel=1e-3, abs=0.5e-6)


def test_overexposure_is_clipped(connect):
    _, driver = connect("thorlabs-ccs", exposure=0.03)
    scan = next_scan(driver)
    assert scan.values.min() < scan.values.max() == scan.saturation == 65535
    driver.configure({"exposure": 60.0})
    assert (next_scan(driver).values == 65535).all()
