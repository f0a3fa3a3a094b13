"""Carries out the requests to the control socket."""

from collections.abc import Callable
from importlib.metadata import version
from typing import assert_never

from linestream.daemon.pipeline.assembly import Pipeline
from linestream.daemon.replies import Reply
from linestream.processing.calibration_file import UNCALIBRATED
from linestream.protocol import requests
from linestream.protocol.messages import EVENT, LINES, SCAN, STATUS, History, Overview, Status


def carry_out(
    request: requests.Request, pipeline: Pipeline, status: Callable[[], Status], reload: Callable[[float], Reply]
) -> object:
    """Return the result, or a Reply that will have it. Raises ControlError."""
    acquisition = pipeline.acquisition
    match request:
        case requests.Describe():
            return _describe(pipeline)
        case requests.StatusRequest():
            return status()
        case requests.Health():
            now = status()
            return {"healthy": now.healthy, "state": now.state, "warnings": now.warnings}
        case requests.Get():
            return acquisition.connection.settings
        case requests.HistoryRequest():
            return _history(pipeline, request)
        case requests.Pause() | requests.Resume():
            acquisition.set_paused(isinstance(request, requests.Pause))
            return {"state": status().state}
        case requests.Set():
            return acquisition.configure(request.settings)
        case requests.Dark():
            return acquisition.capture("dark", request.scans)
        case requests.Reference():
            return acquisition.capture("reference", request.scans)
        case requests.Reload():
            return reload(request.wait)
        case requests.ScanRequest():
            return acquisition.request_scan()
        case requests.OverviewRequest():
            settings = set(acquisition.connection.settings)
            return pipeline.journal.history.ask_overview(request, settings) if pipeline.journal else Overview([])
        case requests.Newest():
            return pipeline.publisher.newest and pipeline.publisher.newest.drawing
        case _:
            assert_never(request)


def _describe(pipeline: Pipeline) -> dict[str, object]:
    config, calibration = pipeline.config, pipeline.solving.calibration
    return {
        **pipeline.publisher.origin,
        "release": version("linestream"),
        "driver": config.instrument["driver"],
        "identity": pipeline.acquisition.connection.identity,
        "settings": pipeline.acquisition.connection.settings,
        "unit": pipeline.solving.unit,
        "calibration": calibration.digest,
        "shape": None if calibration is UNCALIBRATED else calibration.content.response.shape,
        "publish": pipeline.publisher.address,
        "topics": [topic.decode() for topic in (LINES, SCAN, STATUS, EVENT)],
        "commands": requests.COMMANDS,
        "overload": config.pipeline.overload,
        "journal": config.journal is not None,
        "journal_scans": config.journal is not None and config.journal.scans,
        "curve": config.access is not None,
    }


def _history(pipeline: Pipeline, request: requests.HistoryRequest) -> History | Reply:
    # The newest result is at hand even without a journal.
    sequence = last.message.sequence if (last := pipeline.publisher.newest) else 0
    newest = History([last.body] if last and request.after < sequence <= request.until else [], sequence)
    if pipeline.journal:
        return pipeline.journal.history.ask(request, newest)
    return newest if request.run == pipeline.publisher.run else History([])
