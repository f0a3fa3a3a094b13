"""Spectrometer scans in, spectral lines out.

The names below are the public Python interface; submodules are private. Each loads on first use, so a subscriber
does not pay for SciPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from linestream.client.control import Control as Control
    from linestream.client.journal import Journal as Journal
    from linestream.client.subscriber import Subscriber as Subscriber
    from linestream.daemon.journal.model import JournalError as JournalError
    from linestream.daemon.protocol.messages import Event as Event
    from linestream.daemon.protocol.messages import Gap as Gap
    from linestream.daemon.protocol.messages import Status as Status
    from linestream.daemon.protocol.messages import StreamResult as StreamResult
    from linestream.daemon.protocol.messages import StreamScan as StreamScan
    from linestream.daemon.protocol.requests import ControlError as ControlError
    from linestream.drivers.driver import DamagedScanError as DamagedScanError
    from linestream.drivers.driver import Driver as Driver
    from linestream.drivers.driver import DriverConfigError as DriverConfigError
    from linestream.drivers.driver import EndOfScans as EndOfScans
    from linestream.drivers.driver import InstrumentError as InstrumentError
    from linestream.drivers.scan import Scan as Scan
    from linestream.solver.calibration import Calibration as Calibration
    from linestream.solver.calibration import CalibrationError as CalibrationError
    from linestream.solver.calibration import load_calibration as load_calibration
    from linestream.solver.calibration import parse_calibration as parse_calibration
    from linestream.solver.result import Line as Line
    from linestream.solver.result import Result as Result
    from linestream.solver.solver import Solver as Solver

_HOMES = {
    "Calibration": "solver.calibration",
    "CalibrationError": "solver.calibration",
    "Control": "client.control",
    "ControlError": "daemon.protocol.requests",
    "DamagedScanError": "drivers.driver",
    "Driver": "drivers.driver",
    "DriverConfigError": "drivers.driver",
    "EndOfScans": "drivers.driver",
    "Event": "daemon.protocol.messages",
    "Gap": "daemon.protocol.messages",
    "InstrumentError": "drivers.driver",
    "Journal": "client.journal",
    "JournalError": "daemon.journal.model",
    "Line": "solver.result",
    "Result": "solver.result",
    "Scan": "drivers.scan",
    "Solver": "solver.solver",
    "Status": "daemon.protocol.messages",
    "StreamResult": "daemon.protocol.messages",
    "StreamScan": "daemon.protocol.messages",
    "Subscriber": "client.subscriber",
    "load_calibration": "solver.calibration",
    "parse_calibration": "solver.calibration",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'linestream' has no attribute {name!r}")
    return getattr(import_module(f"linestream.{_HOMES[name]}"), name)
