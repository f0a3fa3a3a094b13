"""The `yokogawa-osa` driver: an AQ6370-series optical spectrum analyser."""

import time
from contextlib import suppress
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from linestream.base.arrays import Array
from linestream.base.toml_input import Text
from linestream.drivers.bases.config import Averages, Seconds, Secret
from linestream.drivers.bases.instrument import RefusedError
from linestream.drivers.bases.scpi_instrument import ScpiInstrument, VisaConfig, read_block
from linestream.drivers.driver import InstrumentError
from linestream.drivers.links.link import transfer_seconds
from linestream.drivers.scan import Scan, Setting, is_axis

MAX_POINTS = 200_001
FLOOR_DBM = -210.0
# In the order of the analyser's own numbering, with a generous time in seconds for each point.
SENSITIVITIES = {"nhld": 0.002, "naut": 0.002, "mid": 0.01, "high1": 0.03, "high2": 0.1, "high3": 0.4, "norm": 0.005}
MEDIA: tuple[Literal["air"], Literal["vacuum"]] = ("air", "vacuum")
COMMAND_OR_EXECUTION_ERROR = 0x30
Nanometres = Annotated[float, Meta(gt=0, le=20_000)]


class YokogawaConfig(VisaConfig, frozen=True, kw_only=True):
    timeout: Seconds = 35.0  # the analyser pauses for 30 s when it corrects its offset
    user: Annotated[str, Meta(pattern=r"\A[ !#-~]{1,64}\Z")] = "anonymous"
    password: Secret | None = None
    password_file: Text | None = None
    login: bool | None = None
    trace: Literal["A", "B", "C", "D", "E", "F", "G"] = "A"
    start: Nanometres | None = None
    stop: Nanometres | None = None
    resolution: Nanometres | None = None
    points: Annotated[int, Meta(ge=51, le=MAX_POINTS)] | None = None
    sensitivity: Literal["nhld", "naut", "norm", "mid", "high1", "high2", "high3"] | None = None
    medium: Literal["air", "vacuum"] | None = None
    averages: Averages = 1
    sweep_time: Seconds | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.start and self.stop and self.start >= self.stop:
            raise ValueError("start: must be below stop")
        if self.password and self.password_file:
            raise ValueError("password: give it or password_file, not both")


class YokogawaOsa(ScpiInstrument[YokogawaConfig]):
    model = YokogawaConfig
    adjustable = ("start", "stop", "resolution", "points", "sensitivity", "averages")
    makes = ("YOKOGAWA.*AQ63", "a Yokogawa AQ6370-series analyser")
    example = """\
resource = "TCPIP::192.0.2.7::10001::SOCKET"   # the analyser's address and port
user = "anonymous"
# password_file = "osa.password"
start = 1546.0          # nm; a setting that is left out stays as it is on the front panel
stop = 1554.0
resolution = 0.1        # nm
points = 1001
sensitivity = "mid"     # nhld, naut, norm, mid, high1, high2 or high3
"""
    _logged_in = False
    _points = MAX_POINTS
    _usual_sweep_time = 10.0

    @property
    def _sweep_time(self) -> float:
        return self.config.sweep_time or self._usual_sweep_time

    @property
    def _scan_seconds(self) -> float:
        return self._sweep_time + transfer_seconds(16 * self._points, self._baud)

    def close(self) -> None:
        if self._logged_in:
            with suppress(InstrumentError):
                self._send("CLOSE")
        self._logged_in = False
        super().close()

    def _greet(self) -> None:
        super()._greet()
        self._line_ending = b"\n" if self.config.resource.upper().startswith("GPIB") else b"\r\n"
        if self.link.is_socket if self.config.login is None else self.config.login:
            self._log_in()

    def _log_in(self) -> None:
        link, user = self.link, self.config.user
        # Any text will do for the anonymous user, but an empty line may be passed over.
        password = self._password() or (b"anonymous" if user.lower() == "anonymous" else b"")
        if not self._query(f'OPEN "{user}"').upper().startswith("AUTHENTICATE CRAM-MD5"):
            raise link.failure("no login prompt came; is this a Yokogawa analyser?")
        # Whatever answers may echo the password, so no reply and no cause is quoted from here on.
        with suppress(InstrumentError):
            link.write_secret(password + self._line_ending)
            link.expect()
            self._logged_in = link.read_line(256).strip().lower() == b"ready"
        if not self._logged_in:
            raise link.failure(f"the login as {user!r} failed; check the user and the password")

    def _password(self) -> bytes:
        if self.config.password_file is None:
            return (self.config.password or Secret()).reveal().encode()
        path = self.base / self.config.password_file
        try:
            with path.open("rb") as file:
                return file.readline(256).removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
        except OSError as error:
            raise InstrumentError(f"instrument.password_file: {path}: {error.strerror}") from None

    def _apply(self) -> None:
        config = self.config
        # Native commands, wavelengths in metres, levels in dBm, and doubles: singles round wavelengths to 0.1 pm.
        self._send("CFORM1", ":ABOR", ":UNIT:X 0", ":DISP:TRAC:Y1:SCAL:SPAC 0", ":DISP:TRAC:Y1:SCAL:UNIT 0")
        self._send(
            ":FORM:DATA REAL,64", ":INIT:SMOD 1", f":TRAC:ATTR:TR{config.trace} 0", f":TRAC:ACT TR{config.trace}"
        )
        if config.start and config.start >= self._number(":SENS:WAV:STOP?") * 1e9:
            self._send(f":SENS:WAV:STOP {config.stop or config.start + 1:.3f}nm")  # so that start never passes stop
        wanted = {
            "medium": config.medium and f":SENS:CORR:RVEL:MED {MEDIA.index(config.medium)}",
            "start": config.start and f":SENS:WAV:STAR {config.start:.3f}nm",
            "stop": config.stop and f":SENS:WAV:STOP {config.stop:.3f}nm",
            "resolution": config.resolution and f":SENS:BAND:RES {config.resolution:.3f}nm",
            "points": config.points and f":SENS:SWE:POIN:AUTO 0;:SENS:SWE:POIN {config.points}",
            "sensitivity": config.sensitivity and f":SENS:SENS {list(SENSITIVITIES).index(config.sensitivity)}",
        }
        for key, command in wanted.items():
            if command:
                self._send("*CLS", str(command))
                if int(self._number("*ESR?")) & COMMAND_OR_EXECUTION_ERROR:
                    raise RefusedError(f"{self.link.name}: the analyser refused {key} = {getattr(config, key)}")
        self._in_force = self._settings_in_force() | {
            "start": round(self._number(":SENS:WAV:STAR?") * 1e9, 6),
            "stop": round(self._number(":SENS:WAV:STOP?") * 1e9, 6),
            "points": self._points,
        }

    def _settings_in_force(self) -> dict[str, Setting]:
        """Read the settings back for each sweep, since the analyser rounds what it is sent, and has a front panel."""
        if any(map(self._number, (":UNIT:X?", ":DISP:TRAC:Y1:SCAL:SPAC?", ":DISP:TRAC:Y1:SCAL:UNIT?"))):
            raise self.link.failure("the analyser is no longer showing dBm against wavelength")
        sensitivity = dict(enumerate(SENSITIVITIES)).get(int(self._number(":SENS:SENS?")), "other")
        self._points = min(max(int(self._number(":SENS:SWE:POIN?")), 1), MAX_POINTS)
        self._usual_sweep_time = 10 + self._points * SENSITIVITIES.get(sensitivity, SENSITIVITIES["high3"])
        return {
            "resolution": round(self._number(":SENS:BAND:RES?") * 1e9, 6),
            "sensitivity": sensitivity,
            "medium": MEDIA[bool(self._number(":SENS:CORR:RVEL:MED?"))],
        }

    def _acquire(self) -> Scan:
        settings, began = self._settings_in_force(), time.time()
        self._send("*CLS", ":INIT")
        # The event register, unlike the condition register, cannot still show the sweep before.
        seconds = self._sweep_time + self.config.timeout
        if not self._poll(lambda: bool(int(self._number(":STAT:OPER:EVEN?")) & 1), seconds):
            raise self.link.failure(f"no sweep ended within {seconds:.3g} s; is sweep_time too short?")
        middle = (began + time.time()) / 2
        metres, dbm = self._trace("X"), self._trace("Y")
        if metres.size != dbm.size or metres.size < 2 or not is_axis(metres) or not 1e-7 < metres[0] < 1e-4:
            raise self.link.damage("the trace's wavelengths do not match its levels")
        if not (dbm < 100).all():
            raise self.link.damage("the trace holds impossible levels")
        self._refuse_repeat(dbm)
        # The floor stands for a reading at or below zero power: it is clipped noise, not a dip.
        milliwatts = np.where(dbm > FLOOR_DBM, 10 ** (np.maximum(dbm, FLOOR_DBM) / 10), 0.0)
        axis = metres * 1e9
        settings |= {"start": round(float(axis[0]), 6), "stop": round(float(axis[-1]), 6), "points": axis.size}
        return Scan(axis, milliwatts, "nm", middle, settings=settings, medium=MEDIA[settings["medium"] == "vacuum"])

    def _trace(self, which: str) -> Array:
        reply = self._request(f":TRAC:{which}? TR{self.config.trace}")
        return read_block(reply, "<f8", MAX_POINTS).astype(float)
