# Compiled by Cython.
"""Takes up a scan's final fit again, from what its result keeps."""

from typing import Any
from weakref import ref

import numpy as np

from linestream.solver.core.components import ComponentList
from linestream.solver.core.numerics.primitives import INFINITY, Floats, Indices, first_at, floor
from linestream.solver.core.numerics.skyline import Skyline
from linestream.solver.core.report import STUDENT
from linestream.solver.fitted import FittedModel


class KeptFit:
    """Serves one thread. It holds none of a result's lines, so that those are freed while still in the cache."""

    reported: ComponentList  # one for each of the model's lines
    components: ComponentList  # all
    low: Indices  # (components,) the samples that each covers
    high: Indices
    system: Skyline  # with the factor of the normal matrix H
    noisier: Skyline  # with that of H + NOISE_STEP · JᵀWNWJ, where N is the noise's variance
    has_shape_errors: bool  # without them all is noise, and `noisier` is not set
    numbers: Floats  # as `FitState.export` lays them out
    widening: float  # of a sigma, since the noise is itself an estimate

    _highest_so_far: Floats  # (components,) of `high` up to each, and of `low` from each on
    _lowest_to_come: Floats
    _model: ref[FittedModel] | None  # whose lines are in `reported`
    _is_loaded: bool  # the rest is of that model too

    def __init__(self) -> None:
        self._model = None
        self.reported = ComponentList(16)
        self.components = ComponentList(16)
        self.low, self.high = np.zeros((2, 1), np.intp)
        self._highest_so_far, self._lowest_to_come = np.zeros((2, 1))
        self.system = Skyline()
        self.noisier = Skyline()

    def take_lines(self, model: FittedModel) -> Any:
        """Set `reported` alone, which is all that a series without watches needs."""
        if self._model is None or self._model() is not model:
            self._model, self._is_loaded = None, False
            self._unpack(self.reported, model.components)
            self._model = ref(model)

    def load(self, model: FittedModel) -> Any:
        self.take_lines(model)
        if self._is_loaded:
            return
        packed, noise_freedom, noisier_factor, self.numbers = model.fit_state
        freedom: float = noise_freedom
        self.widening = 1 + STUDENT / max(freedom, 4.0) if freedom else 1.0
        first, factor = model.factor
        self._restore(self.system, first, factor)
        self.has_shape_errors = noisier_factor is not None
        if self.has_shape_errors:
            self._restore(self.noisier, first, noisier_factor)
        self._unpack(self.components, packed)
        count = self.components.count
        if count > len(self.low):
            self.low, self.high = np.zeros((2, 2 * count), np.intp)
            self._highest_so_far, self._lowest_to_come = np.zeros((2, 2 * count))
        self._read_spans(count)
        self._is_loaded = True

    def _read_spans(self, count: int) -> None:
        spans: int = len(self.numbers) - 2 * count
        highest = 0.0
        for j in range(count):
            self.low[j] = floor(self.numbers[spans + 2 * j])
            self.high[j] = floor(self.numbers[spans + 2 * j + 1])
            highest = max(highest, self.numbers[spans + 2 * j + 1])
            self._highest_so_far[j] = highest
        lowest = INFINITY
        for j in range(count - 1, -1, -1):
            lowest = min(lowest, self.numbers[spans + 2 * j])
            self._lowest_to_come[j] = lowest

    def reaching(self, low: int, high: int) -> tuple[int, int]:
        """Return a range of components, outside which none covers any of these samples."""
        first = first_at(self._highest_so_far, low + 1, 0, self.components.count)
        return first, first_at(self._lowest_to_come, high, first, self.components.count)

    def _unpack(self, components: ComponentList, packed: Any) -> Any:
        count: int = len(packed) // components.array.itemsize
        if not components.reserve(count):
            raise MemoryError
        _overwrite(components.items, packed)
        components.count = count

    def _restore(self, system: Skyline, first: Any, factor: Any) -> Any:
        if not system.resize(len(memoryview(first).cast("P"))):
            raise MemoryError
        _overwrite(system.first, first)
        if not system.make_room():
            raise MemoryError
        _overwrite(system.factor, factor)


def _overwrite(array: Any, content: Any) -> Any:
    """Overwrite an array's first bytes. Just after a solve, NumPy's code has left the cache and is slower."""
    memoryview(array).cast("B")[: len(content)] = content
