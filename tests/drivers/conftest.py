from contextlib import ExitStack

import pytest

from linestream.drivers.registry import make_driver
from linestream.sim_instrument.simulation import simulate


@pytest.fixture
def stack():
    with ExitStack() as exits:
        yield exits


@pytest.fixture
def serve(stack):
    """Starts a simulator that takes no time over exposures."""
    return lambda name, scene=None, **options: stack.enter_context(simulate(name, scene, **{"paced": False} | options))


@pytest.fixture
def driver_for(stack, tmp_path):
    """Makes a simulator's driver. A key set to None is left out. Unless a test says so, nothing times out."""

    def make(simulation, **changes):
        table = simulation.instrument | {"timeout": 20.0} if simulation.device else simulation.instrument
        driver = make_driver({key: value for key, value in (table | changes).items() if value is not None}, tmp_path)
        stack.callback(driver.close)
        return driver

    return make


@pytest.fixture
def connect(serve, driver_for):
    """Starts a simulator, sets its firmware's `quirks`, and opens its driver."""

    def start(name, scene=None, quirks=None, link="", **changes):
        simulation = serve(name, scene, link=link)
        for key, value in (quirks or {}).items():
            assert hasattr(simulation.device, key)
            setattr(simulation.device, key, value)
        driver = driver_for(simulation, **changes)
        driver.open()
        return simulation, driver

    return start
