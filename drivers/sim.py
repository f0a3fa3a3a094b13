"""The `sim` driver: a simulated scene, with no link in between."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from linestream.base.errors import errors_at
from linestream.base.toml_input import Table, Text
from linestream.drivers.bases.config import ConfiguredDriver, Rate
from linestream.drivers.driver import DamagedScanError, DriverConfigError, InstrumentError
from linestream.drivers.scan import Scan
from linestream.sim_instrument.links.faults import LINK_FAULTS, FaultFile
from linestream.sim_instrument.scenes import make_scene


class SimConfig(Table, frozen=True):
    scene: str = "seven-lines"
    rate: Rate = 10.0
    seed: Annotated[int, Meta(ge=0)] = 0
    fault_every: Annotated[int, Meta(ge=0)] = 0
    fault_file: Text | None = None


class SimDriver(ConfiguredDriver[SimConfig]):
    model = SimConfig
    adjustable = ("rate",)
    example = """\
scene = "seven-lines"   # `linestream simulate --help` lists the scenes
rate = 10.0             # scans a second; 0 is as fast as possible
"""

    def __init__(self, table: Mapping[str, Any], base: Path) -> None:
        super().__init__(table, base)
        with errors_at("instrument.scene", raised=DriverConfigError):
            self._scene = make_scene(self.config.scene)
        self._rng = np.random.default_rng(self.config.seed)
        self._identity = f"simulated {self.config.scene}"
        self._reads = 0
        self._away_until = 0.0

    @property
    def deadline(self) -> float:
        return 5.0

    def open(self) -> str:
        if time.monotonic() < self._away_until:
            raise InstrumentError("the simulated instrument does not answer")
        return self._identity

    def read(self) -> Scan | None:
        if not self._is_due(self.config.rate):
            return None
        fault, seconds = self._next_fault()
        if fault in ("garbage", "cut"):
            raise DamagedScanError(f"simulated fault: {fault}")
        if fault:
            self._away_until = time.monotonic() + seconds
            raise InstrumentError(f"simulated fault: {fault}")
        scene = self._scene
        return Scan(scene.axis, scene.draw(self._rng), scene.unit, identity=self._identity, settings=self.settings)

    def _next_fault(self) -> tuple[str, float]:
        self._reads += 1
        every = self.config.fault_every
        if every and self._reads % every == 0:
            return LINK_FAULTS[self._reads // every % len(LINK_FAULTS)], 0.0
        posted = self.config.fault_file and FaultFile(self.base / self.config.fault_file).take()
        return posted or ("", 0.0)
