# Compiled by Cython.
"""One scan as the core holds it: its samples, their weights, and what the model leaves of them."""

from typing import Final

import numpy as np

from linestream.solver.core.numerics.primitives import INFINITY, Floats, Indices, Mask

# The scan's flags. Bit k stands for SCAN_FLAGS[k].
SCAN_FLAGS = (
    "saturated",
    "spikes",
    "missing_samples",
    "edge",
    "excess_noise",
    "poor_fit",
    "incomplete",
    "no_data",
    "shape_mismatch",
    "dips",
)
CLIPPED_SAMPLES: Final = 1
SPIKES: Final = 2
MISSING_SAMPLES: Final = 4
FLANK_AT_EDGE: Final = 8
EXCESS_NOISE: Final = 16
POOR_SCAN: Final = 32
INCOMPLETE: Final = 64
NO_DATA: Final = 128
SHAPE_MISMATCH: Final = 256
DIPS: Final = 512

MAX_OVERDRIVE: Final = 3.0  # times the clipping level: the height that a clipped line's errors are judged by


class Samples:
    """Each array is (samples,), padded to whole lanes with samples that have no weight."""

    size: int
    padded: int
    values: Floats
    valid: Mask  # to be taken at its word
    clipped: Mask  # a lower bound; a sample that is neither is ignored
    valid_mask: Floats  # `valid` as 1 or 0
    fit_mask: Floats  # 1 if valid or clipped
    clipped_samples: Indices  # the first `clipped_count` say which those are
    clipped_count: int
    min_residual: Floats  # that counts: 0 where clipped, and else no limit
    weight: Floats  # the inverse of each sample's whole variance
    valid_weight: Floats  # the same, but 0 where clipped
    shape_share: Floats  # of that variance, the share that errors of shape make up
    gain_share: Floats  # and that the pixels' uneven gains may
    own_share: Floats  # and that the shot noise of a faint line does, which would be absent without it
    residual: Floats
    leverage: Floats  # the share of each sample's error that the fit follows
    negligible: float  # the level at which lines' wings are cut off
    flags: int

    def __init__(self, size: int, padded: int) -> None:
        self.size = size
        self.padded = padded
        self.values, self.weight, self.valid_weight, self.residual, self.leverage = np.zeros((5, padded))
        self.shape_share, self.gain_share, self.own_share = np.zeros((3, padded))
        self.valid, self.clipped = np.zeros((2, padded), np.bool_)
        self.clipped_samples = np.zeros(size, np.intp)
        self.min_residual, self.valid_mask, self.fit_mask = np.zeros((3, padded))
        self.update_masks()
        self.negligible = 1e-12
        self.flags = 0

    def chi2(self) -> tuple[float, float]:
        """Returns χ² and its degrees of freedom."""
        chi2 = 0.0
        freedom = 0.0
        for i in range(self.size):
            chi2 += self.valid_weight[i] * self.residual[i] ** 2
            freedom += (1 - self.leverage[i]) * self.valid_mask[i]
        return chi2, max(freedom, 1.0)

    def update_masks(self) -> None:
        """Sets the masks from `valid` and `clipped`, once those are final."""
        self.clipped_count = 0
        for i in range(self.size):
            self.min_residual[i] = 0.0 if self.clipped[i] else -INFINITY
            self.valid_mask[i] = self.valid[i]
            self.fit_mask[i] = self.valid[i] | self.clipped[i]
            if self.clipped[i]:
                self.clipped_samples[self.clipped_count] = i
                self.clipped_count += 1
                self.flags |= CLIPPED_SAMPLES
