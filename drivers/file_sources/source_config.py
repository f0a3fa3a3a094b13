"""The keys that the `replay` and `folder` drivers share."""

from linestream.drivers.config import Positive, Table
from linestream.drivers.files import ReadOptions
from linestream.drivers.scan import Setting


class SourceConfig(Table, frozen=True, kw_only=True):
    read: ReadOptions = ReadOptions()
    fsr: Positive | None = None
    sidebands: Positive | None = None
    unit: str = "MHz"

    def __post_init__(self) -> None:
        if self.fsr and self.sidebands:
            raise ValueError("fsr: give either it or sidebands, since each gives the axis its scale")

    @property
    def scale(self) -> dict[str, Setting]:
        """Settings for each scan, by which a daemon that learns its calibration knows a Fabry–Pérot trace."""
        sizes: dict[str, Setting] = {key: size for key in ("fsr", "sidebands") if (size := getattr(self, key))}
        return sizes | {"sweep_unit": self.unit} if sizes else {}
