# Compiled by Cython.
"""Works out ratios, spacings and formulas from other watches."""

from collections.abc import Mapping
from typing import Any

from linestream.solver.core.numerics.primitives import isfinite
from linestream.tracking.fields import BLANKS, FIELDS, UNMEASURED, Reading
from linestream.tracking.formula import Evaluated, Formula
from linestream.tracking.line_watches import joined
from linestream.tracking.readings import Readings
from linestream.tracking.tables import Input, WatchTable


class DerivedWatch:
    name: str
    _kind: str
    _inputs: list[Input]
    _watches: list[str]  # those among the inputs
    _formula: Formula | None

    def __init__(self, watch: WatchTable, inputs: list[Input]) -> None:
        self.name, self._kind, self._inputs = watch.name, watch.kind, inputs
        self._watches = list(dict.fromkeys([name for name, field in inputs if field]))
        self._formula = Formula(watch.formula) if watch.formula else None

    def read(self, scan: Readings, settings: Mapping[str, object]) -> Reading:
        reading, is_detected = BLANKS[self._kind].copy(), True
        flags: tuple[str, ...] = ()
        for name in self._watches:
            reading["flags"] = flags = joined(flags, scan.by_name[name]["flags"])
            is_detected = is_detected and scan.by_name[name]["detected"]
        if UNMEASURED in flags or self._has_twins(scan) or (evaluated := self._evaluate(scan, settings)) is None:
            return reading
        value, derivatives = evaluated
        gradient: dict[tuple[int, str], float] = {}
        for k, (name, field) in enumerate(self._inputs):
            if field and derivatives[k]:
                for key, factor in scan.gradient(name, field).items():
                    gradient[key] = gradient.get(key, 0.0) + derivatives[k] * factor
        sigma, noise = scan.errors(gradient, True)
        if isfinite(value + sigma + noise):
            main, of_sigma, of_noise = FIELDS[self._kind]
            reading["detected"], reading[main], reading[of_sigma], reading[of_noise] = is_detected, value, sigma, noise
            scan.gradients[self.name, main] = gradient
        return reading

    def _evaluate(self, scan: Readings, settings: Mapping[str, object]) -> Evaluated:
        values: list[Any] = []
        for name, field in self._inputs:
            values.append(value := scan.by_name[name][field] if field else settings.get(name))
            if not isinstance(value, (float, int)):
                return None
        if self._formula:
            errors, may_be_zero = [], []
            for name, field in self._inputs:
                errors.append((field and scan.by_name[name].get(f"{field}_sigma")) or 0.0)
                may_be_zero.append(field in ("intensity", "ratio") and not scan.by_name[name]["detected"])
            return self._formula.evaluate(values, errors, may_be_zero)
        # A ratio and a spacing are formulas too, but their derivatives are known, which is several times faster.
        first, second = values
        if self._kind == "spacing":
            return second - first, [-1.0, 1.0]
        is_divisible = scan.by_name[self._watches[1]]["detected"]
        return (first / second, [1 / second, -first / second / second]) if is_divisible else None

    def _has_twins(self, scan: Readings) -> Any:
        """Return whether two line watches among the inputs read the same light, which cannot be divided."""
        lines = [name for name in self._watches if scan.by_name[name]["kind"] == "line"]
        sources = [key for name in lines for key in scan.gradient(name, "intensity")]
        return len(set(sources)) < len(sources)
