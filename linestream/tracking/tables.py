"""Defines the config's tables [[watch]] and [[alarm]]. docs/reference/watches.md describes each key."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from graphlib import CycleError, TopologicalSorter
from typing import Annotated

from msgspec import Meta

from linestream.base.errors import errors_at
from linestream.base.toml_input import Table, Text
from linestream.solver.calibration.schema import Positive
from linestream.tracking.fields import FIELDS, HOP, MAIN_FIELD
from linestream.tracking.formula import MAX_FORMULA_LENGTH, Formula

# The cost of fitting those without a line together grows as the square of their number.
MAX_WATCHES = 200
MAX_ALARMS = 200
MAX_GROUP_SIZE = 64  # A group is one fit, whose cost grows as the cube of its size.
STATES = ("detected", "missing", HOP)
EXPOSURE = "exposure"
# The name of a watch, and one of its fields. The exposure has no field.
Input = tuple[str, str | None]
Name = Annotated[Text, Meta(max_length=60)]
_KIND_OF_KEY = {"position": "line", "ratio": "ratio", "spacing": "spacing", "formula": "formula", "laser": "laser"}
_OWNER_OF_KEY = {
    **dict.fromkeys(("tolerance", "hold_axis", "known", "group"), "position"),
    **dict.fromkeys(("range", "within_db"), "laser"),
}


class WatchTable(Table, frozen=True):
    name: Name
    position: float | None = None
    tolerance: Positive | None = None
    hold_axis: bool | None = None
    known: bool | None = None
    group: Name | None = None
    ratio: tuple[Name, Name] | None = None
    spacing: tuple[Name, Name] | None = None
    formula: Annotated[str, Meta(max_length=MAX_FORMULA_LENGTH)] | None = None
    laser: bool | None = None
    range: tuple[float, float] | None = None
    within_db: Annotated[float, Meta(gt=0, le=200)] | None = None

    def __post_init__(self) -> None:
        given = self._defining_keys()
        if len(given) != 1:
            raise ValueError(f"{self.name!r} needs exactly one of position, ratio, spacing, formula and laser = true")
        for key, owner in _OWNER_OF_KEY.items():
            if getattr(self, key) is not None and owner not in given:
                raise ValueError(f"{key} belongs to a watch with {owner}, which {self.name!r} is not")
        if self.group is not None and not self.known:
            raise ValueError(f"only known lines form a group; give {self.name!r} known = true")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("range: give the lower and then the higher position")
        if (pair := self.ratio or self.spacing) and pair[0] == pair[1]:
            raise ValueError(f"{given[0]}: name two different watches")

    @property
    def kind(self) -> str:
        return _KIND_OF_KEY[self._defining_keys()[0]]

    def _defining_keys(self) -> list[str]:
        return [key for key in _KIND_OF_KEY if (value := getattr(self, key)) is not None and value is not False]


class AlarmTable(Table, frozen=True):
    name: Name
    watch: Name
    when: Text
    above: float | None = None
    below: float | None = None
    scans: Annotated[int, Meta(ge=1, le=1_000_000)] = 1

    def __post_init__(self) -> None:
        if self.when in STATES and self.has_limit:
            raise ValueError(
                f'when = "{self.when}" takes no above or below; for those, name a field such as "intensity"'
            )
        if self.above is not None and self.below is not None and self.below >= self.above:
            raise ValueError("with both limits the alarm is raised outside them, so below must be less than above")

    @property
    def has_limit(self) -> bool:
        return self.above is not None or self.below is not None


@dataclass(frozen=True)
class Watching:
    """The watches and alarms must suit each other. Raises ValueError, whose message starts with the key."""

    watches: tuple[WatchTable, ...] = ()
    alarms: tuple[AlarmTable, ...] = ()

    def __post_init__(self) -> None:
        _check_names("watch", self.watches, MAX_WATCHES)
        _check_names("alarm", self.alarms, MAX_ALARMS)
        kinds = {watch.name: watch.kind for watch in self.watches}
        self.derived()
        for group, size in Counter(watch.group for watch in self.watches if watch.group).most_common(1):
            if size > MAX_GROUP_SIZE:
                raise ValueError(f"watch: the group {group!r} has {size} lines, and the limit is {MAX_GROUP_SIZE}")
        positions = [watch.position for watch in self.watches if watch.known]
        if twice := [w for w in self.watches if w.known and positions.count(w.position) > 1]:
            cause = f"the known lines {twice[0].name!r} and {twice[-1].name!r} need different positions"
            raise ValueError(f"watch[{self.watches.index(twice[-1])}].position: {cause}")
        for number, alarm in enumerate(self.alarms):
            if alarm.watch not in kinds:
                raise ValueError(f"alarm[{number}].watch: no watch is named {alarm.watch!r}{_hint(alarm.watch, kinds)}")
            states = [state for state in STATES if state != HOP or kinds[alarm.watch] == "laser"]
            if alarm.when not in (known := (*states, *FIELDS[kinds[alarm.watch]])):
                cause = f"the watch {alarm.watch!r} has no {alarm.when!r}{_hint(alarm.when, known)}"
                raise ValueError(f"alarm[{number}].when: {cause}")
            if alarm.when not in STATES and not alarm.has_limit:
                raise ValueError(f'alarm[{number}]: when = "{alarm.when}" needs above, below or both')

    def using_own_widths(self) -> list[str]:
        """Return the names of the formulas and alarms that can have no value unless the focus is fixed."""
        used = [(watch.name, field or "") for watch, inputs in self.derived() for _, field in inputs]
        used += [(alarm.name, alarm.when) for alarm in self.alarms]
        return list(dict.fromkeys(name for name, field in used if field.startswith(("lorentz", "gauss", "linewidth"))))

    def derived(self) -> list[tuple[WatchTable, list[Input]]]:
        """Return the watches that are made of others, each with its inputs and after them."""
        kinds, derived = {watch.name: watch.kind for watch in self.watches}, {}
        for number, watch in enumerate(self.watches):
            with errors_at(f"watch[{number}].{watch.kind}"):
                if inputs := _inputs(watch, kinds):
                    derived[watch.name] = watch, inputs
        needs = {name: [other for other, field in inputs if field] for name, (_, inputs) in derived.items()}
        try:
            return [derived[name] for name in TopologicalSorter(needs).static_order() if name in derived]
        except CycleError as error:
            circle = error.args[1][::-1]
            cause = f"it depends on itself: {' needs '.join(map(repr, circle))}"
            raise ValueError(f"watch[{list(kinds).index(circle[0])}].formula: {cause}") from None


def _inputs(watch: WatchTable, kinds: dict[str, str]) -> list[Input]:
    if watch.formula is None:
        pair, lines = watch.ratio or watch.spacing or (), [name for name, kind in kinds.items() if kind == "line"]
        if unknown := [name for name in pair if name not in lines]:
            raise ValueError(f"no watch with a position is named {unknown[0]!r}{_hint(unknown[0], lines)}")
        return [(name, "intensity" if watch.ratio else "position") for name in pair]
    inputs: list[Input] = []
    for name, field in Formula(watch.formula).operands:
        if name in kinds:
            if field not in (None, *(fields := FIELDS[kinds[name]])):
                raise ValueError(f"the watch {name!r} has no {field!r}{_hint(field or '', fields)}")
            inputs.append((name, field or MAIN_FIELD[kinds[name]]))
        elif (name, field) == (EXPOSURE, None):
            inputs.append((name, None))
        elif whole := next((each for each in kinds if each.startswith(name) and not each.isidentifier()), None):
            raise ValueError(f"no watch is named {name!r}; write `{whole}` in backquotes")
        else:
            raise ValueError(f"no watch is named {name!r}{_hint(name, [*kinds, EXPOSURE])}")
    if not inputs:
        raise ValueError("it uses no watch")
    return inputs


def _check_names(key: str, tables: Sequence[WatchTable | AlarmTable], limit: int) -> None:
    if len(tables) > limit:
        raise ValueError(f"{key}: there are {len(tables)}, and the limit is {limit}")
    names = [table.name for table in tables]
    for number, name in enumerate(names):
        if name in names[:number]:
            raise ValueError(f"{key}[{number}].name: {name!r} is used twice")


def _hint(word: str, choices: Iterable[str]) -> str:
    known = list(choices)
    if close := get_close_matches(word, known, 1):
        return f"; did you mean {close[0]!r}?"
    return f"; choose from {', '.join(map(repr, known))}" if known else ""
