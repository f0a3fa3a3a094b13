import msgspec
import numpy as np
import pytest
from synthetic import AXIS, calibration

from linestream import Solver
from linestream.tracking.config import AnalysisConfig, AnalysisTables
from linestream.tracking.tracker import LineTracker


class Stage:
    """A solver with the stage after it. A watch is a position, or the keys of its table."""

    def __init__(self, watches, alarms=(), axis=AXIS, **settings):
        self.calibration = calibration(**settings)
        self.solver, self.warnings = Solver(self.calibration, axis), {}
        self.tracker = LineTracker(AnalysisConfig(), self.warnings.__setitem__)
        self.ask(watches, alarms)

    def ask(self, watches, alarms=()):
        keys = {name: each if isinstance(each, dict) else {"position": each} for name, each in watches.items()}
        tables = {"watch": [{"name": name, **each} for name, each in keys.items()], "alarm": alarms}
        self.tracker.config = msgspec.convert(tables, AnalysisTables).load(None)

    def __call__(self, values, **settings):
        tracked = self.tracker.track(self.solver.solve(values), self.calibration, "", settings or {}, None)
        self.result = tracked.result
        assert not any(self.warnings.values())
        return tracked.as_dict()

    def series(self, clean, scans=200):
        """For each watch and key, its values in so many noisy scans. None becomes NaN."""
        rng = np.random.default_rng(0)
        rows = [self(clean + rng.standard_normal(clean.size))["watched"] for _ in range(scans)]
        return {
            name: {
                key: [row[name][key] for row in rows]
                if key in ("kind", "flags")
                else np.array([row[name][key] for row in rows], float)
                for key in reading
            }
            for name, reading in rows[0].items()
        }


@pytest.fixture
def stage():
    return Stage


@pytest.fixture
def assert_true_errors():
    def check(watch, field, truth, least=0.8):
        """The misses, in sigmas, have a spread of about 1 and no bias."""
        misses = (watch[field] - truth) / watch[f"{field}_sigma"]
        assert np.mean(np.isfinite(misses)) > 0.95
        assert least < np.nanstd(misses) < 1.2
        assert abs(np.nanmean(misses)) < 0.4

    return check
