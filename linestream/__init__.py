"""Spectrometer scans in, spectral lines out.

The names below are the public Python interface; submodules are private. Each loads on first use, so a subscriber
does not pay for SciPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from linestream.api.functions import calibrate as calibrate
    from linestream.api.functions import solve as solve
    from linestream.api.functions import solve_series as solve_series
    from linestream.api.inputs import LinestreamWarning as LinestreamWarning
    from linestream.api.inputs import read as read
    from linestream.client.control import Control as Control
    from linestream.client.journal import Journal as Journal
    from linestream.client.result import StreamResult as StreamResult
    from linestream.client.subscriber import Subscriber as Subscriber
    from linestream.drivers.driver import DamagedScanError as DamagedScanError
    from linestream.drivers.driver import Driver as Driver
    from linestream.drivers.driver import DriverConfigError as DriverConfigError
    from linestream.drivers.driver import EndOfScans as EndOfScans
    from linestream.drivers.driver import InstrumentError as InstrumentError
    from linestream.drivers.scan import Scan as Scan
    from linestream.journal.model import JournalError as JournalError
    from linestream.protocol.messages import Event as Event
    from linestream.protocol.messages import Gap as Gap
    from linestream.protocol.messages import Status as Status
    from linestream.protocol.messages import StreamScan as StreamScan
    from linestream.protocol.requests import ControlError as ControlError
    from linestream.solver.calibration.schema import Calibration as Calibration
    from linestream.solver.calibration.schema import CalibrationError as CalibrationError
    from linestream.solver.calibration.schema import load_calibration as load_calibration
    from linestream.solver.calibration.schema import parse_calibration as parse_calibration
    from linestream.solver.line import Line as Line
    from linestream.solver.result import Result as Result
    from linestream.solver.solver import Solver as Solver

_HOMES = {
    "Calibration": "solver.calibration.schema",
    "CalibrationError": "solver.calibration.schema",
    "Control": "client.control",
    "ControlError": "protocol.requests",
    "DamagedScanError": "drivers.driver",
    "Driver": "drivers.driver",
    "DriverConfigError": "drivers.driver",
    "EndOfScans": "drivers.driver",
    "Event": "protocol.messages",
    "Gap": "protocol.messages",
    "InstrumentError": "drivers.driver",
    "Journal": "client.journal",
    "JournalError": "journal.model",
    "Line": "solver.result",
    "LinestreamWarning": "api.inputs",
    "Result": "solver.result",
    "Scan": "drivers.scan",
    "Solver": "solver.solver",
    "Status": "protocol.messages",
    "StreamResult": "client.result",
    "StreamScan": "protocol.messages",
    "Subscriber": "client.subscriber",
    "calibrate": "api.functions",
    "load_calibration": "solver.calibration.schema",
    "parse_calibration": "solver.calibration.schema",
    "read": "api.inputs",
    "solve": "api.functions",
    "solve_series": "api.functions",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'linestream' has no attribute {name!r}")
    return getattr(import_module(f"linestream.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
