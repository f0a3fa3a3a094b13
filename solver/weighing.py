"""The default method, with results that also keep the weight which the fit gave each sample."""

from linestream.solver.axis import Array
from linestream.solver.refine.core import Core
from linestream.solver.refiner import Refiner
from linestream.solver.result import Result


class WeighingRefiner(Refiner):
    def _result(self, core: Core, fit: Array, continuum: Array) -> Result:
        result = super()._result(core, fit, continuum)
        object.__setattr__(result, "_weights", bytes(core.scan.sound_weight[:]))
        return result
