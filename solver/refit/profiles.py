"""Convolves the calibrated line shape with a Voigt profile, and gives the derivatives.

The convolution is a product of Fourier transforms, on a grid that grows with the line's width.
"""

import math

import numpy as np

from linestream.base.arrays import Array, Mask
from linestream.signal.periodic import wrapped
from linestream.solver.calibration.piecewise import evaluate
from linestream.solver.core.shape.kernel import PIECES_PER_FWHM
from linestream.solver.refit.interpolation import POINTS, interpolate
from linestream.solver.setup.optics import Tables

POINTS_PER_FWHM = 16
MAX_WIDTH = 200.0  # FWHM of the instrument
_GRID = np.arange(POINTS) - POINTS // 2
_FREQUENCIES = np.fft.rfftfreq(POINTS)
_CENTRING = (-1.0) ** np.arange(_FREQUENCIES.size)
_SLOPE = 2j * np.pi * _FREQUENCIES
_LORENTZ = -np.pi * _FREQUENCIES
_GAUSS = -((np.pi * _FREQUENCIES) ** 2) / (4 * math.log(2))
_DERIVATIVES = np.array([np.ones(_FREQUENCIES.size), _SLOPE, _LORENTZ, _GAUSS])
# The transform repeats a line every POINTS. This is the sum of the copies' wings, for a Lorentzian of unit FWHM.
_PHASE = np.pi * np.where(_GRID, _GRID, 0.5) / POINTS
_ALIASES = np.pi / (2 * POINTS**2) * (np.sin(_PHASE) ** -2 - _PHASE**-2)


def voigt_width(lorentz: float, gauss_square: float) -> float:
    """Return a Voigt profile's FWHM to 0.02 %, by the formula of Olivero and Longbothum."""
    return 0.5346 * lorentz + math.sqrt(0.2166 * lorentz**2 + gauss_square)


def voigt_slopes(lorentz: float, gauss: float) -> tuple[float, float]:
    """Return that FWHM's derivatives by the Lorentzian's and the Gaussian's FWHM. At zero, both are taken as 1."""
    root = math.sqrt(0.2166 * lorentz**2 + gauss**2)
    return (0.5346 + 0.2166 * lorentz / root, gauss / root) if root else (1.0, 1.0)


class Profiles:
    """Gives lines of unit area on one axis. All lengths are in the core's unit."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self._transforms: dict[tuple[int, int], Array] = {}

    def fwhm_at(self, position: float) -> float:
        x, period = self.tables.x, self.tables.period
        return 1 / float(np.interp(position % period if period else position, x, self.tables.inverse_fwhm))

    def offsets(self, x: Array, position: Array | float) -> Array:
        """Return the shortest way from the position to each x, which may cross the end of an order."""
        return wrapped(np.asarray(x - position), self.tables.period)

    def columns(self, x: Array, lines: Array, has_widths: Mask, log_focus: float) -> Array:
        """Return (lines, 5, samples): each line, and its derivatives by its three parameters and by `log_focus`.

        `lines` (lines, 3) has each one's position, Lorentzian FWHM and squared Gaussian FWHM. Without `has_widths` a
        line has the instrument's shape. `log_focus` is the logarithm of the instrument's width over the calibrated one.
        """
        offset, period, turn = self.offsets(x, lines[:, :1]), self.tables.period, np.ones(1)
        if period:  # An Airy function is a Lorentzian in the chord.
            offset, turn = period / np.pi * np.sin(np.pi * offset / period), np.cos(np.pi * offset / period)
        out = np.zeros((len(lines), 5, x.size))
        if not has_widths.all():
            scale = np.interp(x, self.tables.x, self.tables.inverse_fwhm) * math.exp(-log_focus)
            for j in np.flatnonzero(~has_widths):
                value, slope = self._calibrated(offset[j] * scale, lines[j, 0])
                out[j, :2] = value * scale, slope * scale * scale
        if has_widths.any():
            out[has_widths, :4] = self._convolved(offset[has_widths], lines[has_widths], log_focus)
        # To stretch the instrument, the offset and both widths alike would only rescale the line.
        out[:, 4] = -out[:, 0] - offset * out[:, 1] - lines[:, 1:2] * out[:, 2] - 2 * lines[:, 2:] * out[:, 3]
        out[:, 1] *= -turn
        return out

    def _anchors(self, position: float) -> list[tuple[int, float]]:
        """Return the tables on either side of a position, with their shares."""
        place = float(np.interp(position, self.tables.anchors, np.arange(self.tables.anchors.size)))
        return [(k, share) for k in (int(place), int(place) + 1) if (share := 1 - abs(place - k)) > 0]

    def _calibrated(self, u: Array, position: float) -> tuple[Array, Array]:
        pieces = self.tables.pieces
        place = np.clip(u * PIECES_PER_FWHM + pieces.shape[1] / 2, 0, pieces.shape[1] - 1)
        whole = place.astype(np.intp)
        a, b, c, d = np.sum([share * pieces[k, whole].T for k, share in self._anchors(position)], axis=0)
        t = place - whole
        return a + t * (b + t * (c + t * d)), (b + t * (2 * c + 3 * t * d)) * PIECES_PER_FWHM

    def _transform(self, anchor: int, size: int) -> Array:
        """Return the transform of the calibrated shape, for a grid whose step is `size` times the finest."""
        if (anchor, size) not in self._transforms:
            pieces, points = self.tables.pieces[anchor], np.fft.fftfreq(POINTS * size) * POINTS * size
            shape = evaluate(pieces, points * (PIECES_PER_FWHM / POINTS_PER_FWHM) + len(pieces) / 2)
            self._transforms[anchor, size] = np.fft.rfft(shape)[: _FREQUENCIES.size] * _CENTRING / size
        return self._transforms[anchor, size]

    def _convolved(self, offset: Array, lines: Array, log_focus: float) -> Array:
        """Return the first four of `columns`. All lines are transformed at once, which saves calls of NumPy."""
        steps, shapes = np.zeros((len(lines), 1)), np.zeros((len(lines), _FREQUENCIES.size), complex)
        for j, (position, lorentz, gauss_square) in enumerate(lines.tolist()):
            fwhm = self.fwhm_at(position) * math.exp(log_focus)
            size = 2 ** int(math.log2(min(voigt_width(lorentz / fwhm, 1 + gauss_square / fwhm**2), MAX_WIDTH)))
            steps[j] = fwhm * size / POINTS_PER_FWHM
            for anchor, share in self._anchors(position):
                shapes[j] += share / fwhm * self._transform(anchor, size)
        lorentz, gauss_square = lines[:, 1:2] / steps, lines[:, 2:] / steps**2
        grid = np.fft.irfft((shapes * np.exp(_LORENTZ * lorentz + _GAUSS * gauss_square))[:, None] * _DERIVATIVES)
        grid[:, 0] -= _ALIASES * (lorentz / steps)
        grid[:, 2] -= _ALIASES / steps
        out = np.empty((len(lines), 4, offset.shape[1]))
        for j, step in enumerate(steps.ravel().tolist()):
            interpolate(grid[j].ravel(), step, offset[j], out[j].ravel())
        return out
