import numpy as np
import pytest
from core_bench import (
    AXIS,
    add_one_of_each_kind,
    basis,
    component_columns,
    new_core,
    records,
    set_matrix,
    symmetric,
    view,
)

from linestream.solver.core.fit.leverage import Leverage
from linestream.solver.core.numerics.skyline import Skyline

WEIGHT, RESIDUAL = np.random.default_rng(0).uniform(0.2, 2, (2, AXIS.size))


@pytest.fixture(params=[{}, {"tolerance": 0}, {"shape": "lorentzian"}], ids=str)
def core(request):
    core = new_core(**request.param)
    core.scan.negligible = 1e-12
    add_one_of_each_kind(core)
    return core


def assembled(core, low=0, high=AXIS.size):
    """The system, the dense Jacobian in its order, and which of its rows are the background's."""
    jacobian, system, components = core.model.fit.jacobian, Skyline(), core.model.components
    assert jacobian.evaluate(components, low, high)
    assert jacobian.arrange(system, 0, core.model.background.size)
    jacobian.accumulate(system, WEIGHT, RESIDUAL)
    spline_rows = view(jacobian.coefficient_row)
    dense = np.zeros((AXIS.size, system.size))
    dense[:, spline_rows] = basis(core)
    free = np.delete(np.arange(system.size), spline_rows).tolist()
    for j in view(jacobian.order)[: components.count]:
        block = component_columns(core, records(components)[j])[low:high]
        dense[low:high, free[: block.shape[1]]] = block
        del free[: block.shape[1]]
    return system, dense, spline_rows


@pytest.mark.parametrize("window", [(0, AXIS.size), (52, 264)])
def test_the_normal_equations_but_for_the_splines_own_part(core, window):
    system, dense, spline_rows = assembled(core, *window)
    expected = dense.T @ (WEIGHT[:, None] * dense)
    expected[np.ix_(spline_rows, spline_rows)] = 0
    np.testing.assert_allclose(symmetric(system, system.matrix), expected, atol=1e-7)
    gradient = dense.T @ (WEIGHT * RESIDUAL)
    gradient[spline_rows] = 0
    np.testing.assert_allclose(view(system.vector)[: system.size], gradient, atol=1e-7)


def test_leverage_is_the_hat_matrixs_diagonal(core):
    system, dense, _ = assembled(core)
    normal = dense.T @ (WEIGHT[:, None] * dense) + 0.1 * np.eye(system.size)
    set_matrix(system, normal)
    system.factorise()
    system.invert()
    leverage = np.zeros(AXIS.size)
    Leverage(core.model.fit.jacobian, system).find(WEIGHT, leverage)
    np.testing.assert_allclose(leverage, WEIGHT * np.diag(dense @ np.linalg.solve(normal, dense.T)), atol=1e-7)


def test_curves_of_each_kind(core):
    jacobian = core.model.fit.jacobian
    jacobian.evaluate(core.model.components, 0, AXIS.size)
    for j, component in enumerate(records(core.model.components)):
        columns, out = component_columns(core, component), np.ones(AXIS.size)
        jacobian.add_curve(j, 2.0, out)
        np.testing.assert_allclose(out, 1 + 2 * columns[:, 0], atol=1e-9)
