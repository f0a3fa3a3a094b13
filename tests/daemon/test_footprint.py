"""What a daemon imports sets most of its memory."""

import subprocess
import sys
from pathlib import Path

import pytest

from linestream.sim_instrument.simulation import simulate

SOLVE = """
import sys
import numpy as np
import linestream.daemon.service
from linestream.solver.calibration.schema import parse_calibration
from linestream.solver.solver import Solver

Solver(parse_calibration(sys.argv[1]), np.arange(200.0)).solve(np.cos(np.arange(200.0)))
print(*sys.modules)
"""
RESPONSES = {
    "voigt": 'shape = "voigt"\npixel_width = 1.0',
    "measured": 'shape = "measured"\nprofiles = [{ at = 0, start = -2, step = 0.5, values = PROFILE }]',
}
PROFILE = [0, 0.002, 0.06, 0.5, 1, 0.5, 0.06, 0.002, 0]


@pytest.mark.parametrize("name", RESPONSES)
def test_solving_loads_none_of_the_large_parts_of_scipy(name):
    calibration = "[response]\nfwhm = 4.0\n" + RESPONSES[name].replace("PROFILE", str(PROFILE))
    done = subprocess.run([sys.executable, "-c", SOLVE, calibration], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert not {"scipy.interpolate", "scipy.optimize", "scipy.signal", "scipy.stats"} & set(done.stdout.split())


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's memory map")
def test_a_fabry_perot_daemon_holds_neither_pydantic_nor_scipy(bench):
    with simulate("rigol-scope", paced=False) as simulation:
        daemon = bench.start(simulation.instrument, calibration=simulation.calibration)
        bench.published(3)
        mapped = Path(f"/proc/{daemon.process.pid}/maps").read_text()
        daemon.stop()
    assert [name for name in ("pydantic", "/scipy/") if name in mapped] == []
