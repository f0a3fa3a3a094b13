"""What the solver returns for one scan."""

from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray


class Line(msgspec.Struct, frozen=True, gc=False):
    """One spectral line. Sigmas are one standard deviation.

    Attributes:
        position: in the unit of the axis.
        intensity: area under the line divided by the calibration's gain; for absorption, the area of the dip.
        flags: reasons for doubt; see docs/results.md.
        height: of the peak above the background, in the unit of the samples.
        snr: height over the detector noise of one sample at the peak.
        background: level under the line, in the unit of the samples.
        extra_width: FWHM of the feature itself, in the unit of the axis; 0 unless flagged "broad".
    """

    position: float
    position_sigma: float
    intensity: float
    intensity_sigma: float
    flags: tuple[str, ...] = ()
    height: float = 0.0
    snr: float = 0.0
    background: float = 0.0
    extra_width: float = 0.0


@dataclass(frozen=True, eq=False)
class Result:
    """The lines of one scan, sorted by position. Every number is finite.

    Attributes:
        reduced_chi2: about 1 when the model explains the scan; 0 if nothing could be fitted.
        flags: doubts about the whole scan; see docs/results.md.
        solve_seconds: all the work for this scan, without one-off set-up.
        background: mean level under the lines, in the unit of the samples.
        noise: typical standard deviation of one sample, stated or estimated.
        axis: (samples,) the scan's axis after the calibration's correction, in the scan's own order.
        fit: (samples,) lines plus background.
        continuum: (samples,) the background alone. The three arrays are None if nothing could be fitted.
    """

    lines: tuple[Line, ...] = ()
    reduced_chi2: float = 0.0
    flags: tuple[str, ...] = ()
    solve_seconds: float = 0.0
    background: float = 0.0
    noise: float = 0.0
    axis: NDArray[np.float64] | None = field(default=None, repr=False)
    fit: NDArray[np.float64] | None = field(default=None, repr=False)
    continuum: NDArray[np.float64] | None = field(default=None, repr=False)

    def as_dict(self) -> dict[str, Any]:
        """The map that `--format jsonl` prints and the stream carries: everything but the arrays."""
        return {
            "lines": msgspec.to_builtins(self.lines),
            "reduced_chi2": self.reduced_chi2,
            "flags": list(self.flags),
            "solve_seconds": self.solve_seconds,
            "background": self.background,
            "noise": self.noise,
        }
