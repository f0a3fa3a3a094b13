"""Works out ratios, spacings and formulas from other watches."""

import math
from collections.abc import Callable, Sequence

from linestream.tracking.fields import MAIN_FIELD, UNMEASURED, Reading, reading
from linestream.tracking.formula import Formula
from linestream.tracking.scan_lines import Gradient, Readings
from linestream.tracking.tables import Input, WatchTable


class DerivedWatch:
    def __init__(self, watch: WatchTable, inputs: Sequence[Input]) -> None:
        self._name, self._kind, self._inputs = watch.name, watch.kind, inputs
        # A ratio and a spacing are formulas too, but their derivatives are known, which is several times faster.
        self._evaluate: Callable[..., tuple[float, list[float]] | None] = (
            Formula(watch.formula).evaluate if watch.formula else _ratio if watch.ratio else _difference
        )

    def read(self, readings: Readings) -> Reading:
        values, errors, may_be_zero, flags, is_detected = [], [], [], [], True
        for name, field in self._inputs:
            if field is None:
                setting = readings.settings.get(name)
                values.append(setting if isinstance(setting, int | float) else None)
                errors.append(0.0)
                may_be_zero.append(False)
                continue
            keys = readings.by_name[name]
            values.append(keys[field])
            errors.append(keys.get(f"{field}_sigma") or 0.0)
            may_be_zero.append(not keys["detected"] and field in ("intensity", "ratio"))
            flags += keys["flags"]
            is_detected &= keys["detected"]
        blank = reading(self._kind, flags=tuple(dict.fromkeys(flags)))
        if None in values or UNMEASURED in blank["flags"] or self._has_twins(readings):
            return blank
        if (evaluated := self._evaluate(values, errors, may_be_zero)) is None:
            return blank
        value, derivatives = evaluated
        gradient: Gradient = {}
        for (name, field), derivative in zip(self._inputs, derivatives, strict=True):
            for key, factor in readings.gradient(name, field).items() if field and derivative else ():
                gradient[key] = gradient.get(key, 0.0) + derivative * factor
        sigma, noise = readings.scan.errors(gradient)
        if not math.isfinite(value + sigma + noise):
            return blank
        main = MAIN_FIELD[self._kind]
        readings.gradients[self._name, main] = gradient
        return blank | {"detected": is_detected, main: value, f"{main}_sigma": sigma, f"{main}_noise": noise}

    def _has_twins(self, readings: Readings) -> bool:
        """Return whether two line watches among the inputs read the same light, which cannot be divided."""
        names = {name for name, field in self._inputs if field and readings.by_name[name]["kind"] == "line"}
        sources = [key for name in names for key in readings.gradient(name, "intensity")]
        return len(set(sources)) < len(sources)


def _ratio(values: list[float], _: list[float], may_be_zero: list[bool]) -> tuple[float, list[float]] | None:
    above, below = values
    return None if may_be_zero[1] else (above / below, [1 / below, -above / below / below])


def _difference(values: list[float], *_: object) -> tuple[float, list[float]]:
    return values[1] - values[0], [-1.0, 1.0]
