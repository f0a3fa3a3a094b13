"""Finds a driver by name: one of ours, a user's class, or one that another package offers through an entry point."""

import inspect
import json
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from linestream.drivers.bases.config import checked
from linestream.drivers.common import CommonKeys
from linestream.drivers.driver import Driver, DriverConfigError
from linestream.drivers.user_driver import EXAMPLE, Factory, UserDriver, load_class, module_exists, split_reference

GROUP = "linestream.drivers"
# Loaded on use, so that a serial instrument does not pay for importing PyVISA.
_BUILT_IN = {
    "sim": "sim:SimDriver",
    "replay": "sources.replay:ReplayDriver",
    "ocean-sts": "ocean.sts:OceanSts",
    "ocean-serial": "ocean.rs232:OceanSerial",
    "ascii-serial": "boards.ascii_serial:AsciiSerial",
    "yokogawa-osa": "analysers.yokogawa:YokogawaOsa",
    "keysight-scope": "scopes.keysight:KeysightScope",
    "rigol-scope": "scopes.rigol:RigolScope",
    "scpi": "analysers.generic:Scpi",
    "folder": "sources.folder:FolderDriver",
    "red-pitaya": "scopes.red_pitaya:RedPitaya",
    "tcd1304": "boards.tcd1304:Tcd1304",
    "ocean-usb": "ocean.usb:OceanUsb",
    "thorlabs-ccs": "thorlabs.ccs:ThorlabsCcs",
    "monochromator": "monochromator.scanning:Monochromator",
}


def driver_names() -> list[str]:
    return [*_BUILT_IN, *sorted(entry_points(group=GROUP).names - set(_BUILT_IN))]


def is_built_in(name: object) -> bool:
    return isinstance(name, str) and name in _BUILT_IN


def make_driver(table: Mapping[str, Any], base: Path) -> Driver:
    """Validate an [instrument] table, whose paths are relative to `base`, and make its driver, touching no hardware.

    Raises DriverConfigError, whose message starts with the key.
    """
    keys = dict(table)
    name = keys.pop("driver", None)
    factory = _factory(name, base)
    common = checked({key: keys.pop(key) for key in _common_keys(factory, keys)}, CommonKeys)
    driver: Driver = factory(keys, base) if is_built_in(name) else UserDriver(factory, keys, base)
    driver.common = common
    if check := getattr(getattr(driver, "config", None), "check_common", None):
        check(common)
    return driver


def _common_keys(factory: Factory, table: Mapping[str, Any]) -> list[str]:
    """Return the table's common keys. One that the driver has itself, such as a board's `invert`, stays its own."""
    own = {*getattr(factory, "own_keys", ()), *getattr(getattr(factory, "model", None), "__struct_fields__", ())}
    with suppress(TypeError, ValueError):  # A compiled class may have no signature.
        own |= inspect.signature(factory).parameters.keys()
    common = [key for key in CommonKeys.__struct_fields__ if key in table and key not in own]
    return [key for key in common if key != "unit" or {"fsr", "sidebands"} & {*common}]


def example_table(name: str, base: Path = Path()) -> str:
    """Return a commented [instrument] table for this driver, as TOML. A user's module need not exist yet."""
    is_unwritten = ":" in name and not module_exists(split_reference(name)[0], base)
    example = EXAMPLE if is_unwritten else getattr(_factory(name, base), "example", EXAMPLE)
    return f"[instrument]\ndriver = {json.dumps(name, ensure_ascii=False)}\n{example}"


def _factory(name: object, base: Path) -> Factory:
    if isinstance(name, str) and ":" in name:
        return load_class(name, base)
    if isinstance(name, str) and name in _BUILT_IN:
        entry = EntryPoint(name, f"{__package__}.{_BUILT_IN[name]}", GROUP)
    elif isinstance(name, str) and name in (offered := entry_points(group=GROUP)).names:
        entry = offered[name]
    else:
        cause = "this key is required" if name is None else f"unknown driver {name!r}"
        choices = f'{", ".join(driver_names())}, or name a class of your own as "module:Class"'
        raise DriverConfigError(f"instrument.driver: {cause}; choose from {choices}")
    try:
        factory: Factory = entry.load()
    except Exception as error:  # another package's import can fail in any way
        raise DriverConfigError(f"instrument.driver: cannot load {name!r} from {entry.value}: {error}") from None
    return factory
