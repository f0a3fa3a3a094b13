"""Serves a simulated instrument from a thread of this process."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event, Thread
from typing import Any

import numpy as np

from linestream.sim_instrument.cavity import EFFECTS, Cavity
from linestream.sim_instrument.instruments.arduino import Arduino
from linestream.sim_instrument.instruments.device import Device
from linestream.sim_instrument.instruments.generic_analyser import GenericAnalyser
from linestream.sim_instrument.instruments.monochromator import MonochromatorSimulator
from linestream.sim_instrument.instruments.ocean_serial import OceanSerialSimulator
from linestream.sim_instrument.instruments.ocean_sts import OceanStsSimulator
from linestream.sim_instrument.instruments.ocean_usb import OceanUsbSimulator
from linestream.sim_instrument.instruments.red_pitaya import RedPitayaSimulator
from linestream.sim_instrument.instruments.scopes import Digitiser, KeysightScopeSimulator, RigolScopeSimulator
from linestream.sim_instrument.instruments.tcd1304 import Tcd1304Simulator
from linestream.sim_instrument.instruments.thorlabs_ccs import ThorlabsCcsSimulator
from linestream.sim_instrument.instruments.yokogawa_osa import YokogawaOsaSimulator
from linestream.sim_instrument.links.faults import LINK_FAULTS, FaultFile, Faults
from linestream.sim_instrument.links.usb_wire import UsbWire
from linestream.sim_instrument.links.wire import PtyWire, TcpWire, Wire
from linestream.sim_instrument.optics import Scene
from linestream.sim_instrument.scan_files import drop_files, write_scans
from linestream.sim_instrument.scenes import make_scene

DEVICES: dict[str, type[Device]] = {
    "ocean-sts": OceanStsSimulator,
    "ocean-serial": OceanSerialSimulator,
    "ascii-serial": Arduino,
    "yokogawa-osa": YokogawaOsaSimulator,
    "keysight-scope": KeysightScopeSimulator,
    "rigol-scope": RigolScopeSimulator,
    "scpi": GenericAnalyser,
    "red-pitaya": RedPitayaSimulator,
    "tcd1304": Tcd1304Simulator,
    "ocean-usb": OceanUsbSimulator,
    "thorlabs-ccs": ThorlabsCcsSimulator,
    "monochromator": MonochromatorSimulator,
}
SIMULATED = ("sim", "replay", *DEVICES, "folder")
# A simulated instrument answers at once, so its driver need not wait as long as for a real one.
TIMEOUT = 2.0
FAULT_SECONDS = 3.0


@dataclass(frozen=True)
class Simulation:
    """A running simulator.

    Attributes:
        instrument: the [instrument] table that reaches it, from this process or another.
        scene: the scene as the instrument sees it.
        faults: the names that `inject` takes.
        device: the firmware of a wire-level instrument.
    """

    instrument: dict[str, Any]
    scene: Scene
    faults: tuple[str, ...] = ()
    device: Device | None = None
    _queue: Faults | FaultFile = field(default_factory=Faults)

    @property
    def calibration(self) -> str:
        # At the default rate one scan in a hundred would show a line that is not among the true ones.
        tables, _, settings = self.scene.calibration.partition("[solver]\n")
        return f"{tables}[solver]\nfalse_alarm = 1e-5\n{settings}"

    @property
    def truth(self) -> list[tuple[float, float]]:
        return self.scene.truth

    @property
    def instrument_toml(self) -> str:
        pairs = (f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in self.instrument.items())
        return "[instrument]\n" + "".join(pairs)

    def inject(self, fault: str, seconds: float = FAULT_SECONDS) -> None:
        """Make a fault strike once, at the next scan. "silence", "late" and "unplug" last for `seconds`."""
        self.check_fault(fault)
        self._queue.add(fault, seconds)

    @property
    def faults_waiting(self) -> int:
        return len(self._queue)

    def check_fault(self, fault: str) -> None:
        if fault not in self.faults:
            choice = f"choose from {', '.join(self.faults)}" if self.faults else "it has none"
            raise ValueError(f"the {self.instrument['driver']} simulator has no fault {fault!r}; {choice}")


@contextmanager
def simulate(
    driver: str,
    scene: str | Scene | None = None,
    *,
    seed: int = 0,
    paced: bool = True,
    port: int = 0,
    link: str = "",
    effects: Sequence[str] = (),
) -> Iterator[Simulation]:
    """Serve the instrument for a driver. Raises ValueError for a driver or scene that cannot be simulated.

    Args:
        paced: take as long as real exposures and baud rates do; if not, run as fast as possible.
        port: the loopback port of a networked instrument; 0 takes a free one.
        link: "pty" or "tcp", in place of the instrument's usual link.
        effects: names from `cavity.EFFECTS`, for the Fabry–Pérot behind a scope.
    """
    if driver not in SIMULATED:
        raise ValueError(f"there is no simulator for {driver!r}; choose from {', '.join(SIMULATED)}")
    kind = DEVICES.get(driver)
    if effects and not (kind and kind.periodic):
        raise ValueError(f"{driver} has no Fabry–Pérot, so it takes no --effect")
    if unknown := [name for name in effects if name not in EFFECTS]:
        raise ValueError(f"there is no effect {unknown[0]!r}; choose from {', '.join(EFFECTS)}")
    scene = scene or (kind.default_scene if kind else "seven-lines")
    seen = make_scene(scene) if isinstance(scene, str) else scene
    rng, rate = np.random.default_rng(seed), 10.0 if paced else 0.0
    with TemporaryDirectory(prefix="linestream-") as name:
        folder = Path(name)
        if kind is not None:
            if kind.periodic != (seen.fsr is not None):
                raise ValueError(f"{driver} {'needs' if kind.periodic else 'cannot show'} a Fabry–Pérot scene")
            device = kind(seen, _wire(link or kind.link, Faults(), paced, folder / "port", port), rng)
            if isinstance(device, Digitiser) and effects:
                device.cavity = Cavity(**{key: value for name in effects for key, value in EFFECTS[name].items()})
            with _served(device) as table, ExitStack() as stack:
                if second := kind.detector_kind:
                    wire = _wire(second.link, device.wire.faults, paced, folder / "detector", 0 if link else port)
                    device.detector = second(device.scene, wire, rng)
                    keys = stack.enter_context(_served(device.detector))
                    table |= {f"detector_{key}": value for key, value in keys.items()}
                table = {"driver": driver, **table, "timeout": TIMEOUT}
                yield Simulation(table, device.scene, device.faults, device, device.wire.faults)
        elif driver == "sim":
            if not isinstance(scene, str):
                raise ValueError("the sim driver takes a scene by name")
            mailbox = FaultFile(folder / "fault")
            table = {"driver": driver, "scene": scene, "rate": rate, "seed": seed, "fault_file": str(mailbox.path)}
            yield Simulation(table, seen, LINK_FAULTS, None, mailbox)
        elif driver == "replay":
            write_scans(folder / "scans.csv", seen, rng, 20)
            yield Simulation({"driver": driver, "files": [str(folder / "scans.csv")], "rate": rate, "loop": True}, seen)
        else:
            faults, stopping, inbox = Faults(), Event(), folder / "inbox"
            inbox.mkdir()
            table = {"driver": driver, "path": str(inbox), "settle": 0.2, "ledger": str(folder / "ledger")}
            with _running(lambda: drop_files(inbox, seen, rng, faults, stopping), stopping):
                yield Simulation(table, seen, ("garbage",), None, faults)


def _wire(link: str, faults: Faults, paced: bool, place: Path, port: int) -> Wire:
    if link == "usb":
        return UsbWire(faults, paced, place.with_name("bus"))
    return PtyWire(faults, paced, place) if link == "pty" else TcpWire(faults, paced, port)


@contextmanager
def _served(device: Device) -> Iterator[dict[str, Any]]:
    """Run a device, and give the keys by which a driver reaches it."""
    wire = device.wire
    try:
        try:
            wire.plug()
        except OSError as error:
            raise ValueError(f"cannot open the simulator's port: {error.strerror}") from None
        with _running(device.run, wire.stopping):
            yield {**_address(wire, device.link == "tcp"), **device.config()}
    finally:
        wire.stopping.set()
        wire.unplug()


def _address(wire: Wire, visa: bool) -> dict[str, str]:
    if isinstance(wire, UsbWire):
        return {"simulated_bus": str(wire.bus)}
    if isinstance(wire, PtyWire):
        return {"resource": f"ASRL{wire.link}::INSTR"} if visa else {"port": str(wire.link)}
    assert isinstance(wire, TcpWire)
    host = "127.0.0.1"
    return {"resource": f"TCPIP::{host}::{wire.port}::SOCKET"} if visa else {"port": f"socket://{host}:{wire.port}"}


@contextmanager
def _running(work: Callable[[], None], stopping: Event) -> Iterator[None]:
    thread = Thread(target=work, name="simulator", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join(10)
