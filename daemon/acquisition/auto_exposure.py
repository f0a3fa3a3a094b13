"""Chooses exposures that keep the strongest line high, but below clipping."""

from collections import deque

import numpy as np

from linestream.base.arrays import Array
from linestream.drivers.scan import Scan
from linestream.processing.corrections import clipping_level
from linestream.solver.calibration.schema import Detector

# The exposure stays while the peak is within these shares of the way from the baseline to clipping.
_MIN_FILL, _MAX_FILL = 0.4, 0.9
_AIM = 0.7
# A clipped peak does not tell how high it is, nor does noise tell how faint the source is.
_MAX_STEP = 4.0
# So that neither a cosmic ray nor a flicker changes it.
_SCANS_IN_A_ROW = 2
_BASELINE_PERCENTILE = 5


class AutoExposure:
    def __init__(self) -> None:
        self._exposure = self._proposed = 0.0
        self._fills: deque[float] = deque(maxlen=_SCANS_IN_A_ROW)

    def propose(self, scan: Scan, limits: tuple[float, float], detector: Detector) -> float | None:
        """Return the seconds for the next scan, or None to leave them. Raises ValueError."""
        if np.isinf(saturation := clipping_level(scan, detector)):
            raise ValueError("the clipping level is unknown; set saturation under [detector] in the calibration")
        if "exposure" not in scan.settings:
            raise ValueError("the driver does not tell each scan's exposure")
        if (exposure := float(scan.settings["exposure"])) != self._exposure:
            self._exposure, self._proposed = exposure, exposure
            self._fills.clear()
        values = np.delete(scan.values, [pixel for pixel in detector.hot_pixels if pixel < scan.values.size])
        if (values := values[np.isfinite(values)]).size:
            self._fills.append(_fill(values, saturation))
        wanted = min(max(exposure * self._factor(), limits[0]), limits[1])
        # An instrument that rounds a limit must not be asked for it again and again.
        if wanted in (exposure, self._proposed):
            return None
        self._proposed = wanted
        return wanted

    def _factor(self) -> float:
        if len(self._fills) < _SCANS_IN_A_ROW:
            return 1.0
        if (fill := min(self._fills)) > _MAX_FILL:
            return _AIM / fill if fill < 1 else 1 / _MAX_STEP
        if (fill := max(self._fills)) < _MIN_FILL:
            return _AIM / max(fill, _AIM / _MAX_STEP)
        return 1.0


def _fill(values: Array, saturation: float) -> float:
    """Return how far the highest sample has come from the baseline towards clipping, from 0 to 1."""
    peak, baseline = float(values.max()), float(np.percentile(values, _BASELINE_PERCENTILE))
    if peak >= saturation:
        return 1.0
    # The baseline stands for the detector's offset. A continuum can raise it too, and must not hide that it is high.
    return max((peak - baseline) / (saturation - baseline), 2 * peak / saturation - 1)
