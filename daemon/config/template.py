"""Makes the commented config that `linestream init` writes."""

import tomlkit


def commented_config(name: str, calibration: str, instrument_table: str, journal: str, *, is_calibrated: bool) -> str:
    """Return a config to start from. `instrument_table` is the TOML text of [instrument]."""
    calibration_line = f"calibration = {_quoted(calibration)}"
    if not is_calibrated:
        calibration_line = f"# {calibration_line}  # from linestream calibrate; without one, the daemon learns its own"
    return f"""\
# Paths are relative to this file. Try it with `linestream check`, and start it with `linestream run`.
name = {_quoted(name)}  # every message carries it
{calibration_line}

{instrument_table.strip()}

# [correction]
# dark = "dark.csv"            # or take them with linestream ctl dark, and ctl reference
# reference = "reference.csv"

# [pipeline]
# recalibrate = true  # calibrate afresh when the scans depart from the calibration for good

[stream]
publish = "tcp://127.0.0.1:5556"  # results; an address that other machines reach needs [security]
control = "tcp://127.0.0.1:5557"  # status, ctl, and catching up on missed results

[journal]
directory = {_quoted(journal)}
# scans = true          # also record raw scans, which export can solve again
# max_megabytes = 1000  # the oldest results make way
# max_days = 90

# [names]
# species = ["hg", "ar"]  # lines then get names such as "Ar I 763.511"

# [[watch]]
# name = "green"
# position = 546.074  # measured in every scan, found or not

# [[alarm]]
# name = "lamp off"
# watch = "green"
# when = "missing"
# scans = 3

# [security]
# key = "daemon.key_secret"  # from linestream keygen
# allow = ["laptop.key"]     # the clients' public keys

# [metrics]
# listen = "127.0.0.1:9556"  # for Prometheus
"""


def _quoted(text: str) -> str:
    return tomlkit.string(text).as_string()
