import numpy as np
import pytest
from synthetic import AXIS, assert_lines, calibration, noisy, spectrum

from linestream.solver.pool import SolverPool
from linestream.solver.refiner import Refiner
from linestream.solver.setup import seeder
from linestream.solver.setup.factor_cache import FactorCache
from linestream.solver.setup.sampling import sample

SCAN = noisy(spectrum([20, 40], 100))


@pytest.fixture
def factorised(monkeypatch):
    """One entry for each call of the banded Cholesky."""
    calls, real = [], seeder.factorise_band
    monkeypatch.setattr(seeder, "factorise_band", lambda matrix, band: calls.append(matrix.shape) or real(matrix, band))
    return calls


def test_a_stream_of_scans_factors_once(factorised):
    pool = SolverPool(calibration(detector=""))
    for seed in range(50):
        pool.solve(AXIS, noisy(spectrum([20, 40], 100 * (1 + seed)), 1 + seed % 7, seed))
    assert len(factorised) == pool.factorisations == 1


@pytest.mark.parametrize("keys", [{"shape": "airy", "fsr": 25.0}, {"shape": "lorentzian"}])
def test_sweeps_share_one_factor_and_are_fitted_on_their_own_axes(keys, factorised):
    pool, rng = SolverPool(calibration(**keys)), np.random.default_rng(0)
    orders = 25.0 * np.arange(-400, 401) if "fsr" in keys else 0
    for seed in range(10):
        axis = (AXIS + rng.uniform(-1, 1) + rng.uniform(-5e-4, 5e-4) * AXIS**2)[seed:]
        scan = sum(spectrum(np.atleast_1d(at + orders), 300, axis, shape="lorentzian") for at in (10, 10.8))
        assert_lines(pool.solve(axis, noisy(scan, seed=seed)), [10, 10.8], 300)
    assert len(factorised) == 1


def test_a_changed_axis_selects_or_builds_its_factor(factorised):
    pool, other = SolverPool(calibration()), np.linspace(100, 130, 200)
    for _ in range(2):
        assert_lines(pool.solve(AXIS, SCAN), [20, 40])
        assert_lines(pool.solve(other, noisy(spectrum([110], 100, other))), [110])
    assert len(factorised) == 2


def test_the_factor_is_read_back_only_for_the_same_kernel(tmp_path, factorised):
    first = SolverPool(calibration(), tmp_path).solve(AXIS, SCAN)
    assert SolverPool(calibration(), tmp_path).solve(AXIS, SCAN).lines == first.lines
    assert len(factorised) == 1
    SolverPool(calibration(fwhm=1.01), tmp_path).solve(AXIS, SCAN)
    assert len(factorised) == 2


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "longer", "stale"])
def test_a_damaged_or_stale_file_is_rebuilt(tmp_path, damage):
    expected = SolverPool(calibration(), tmp_path).solve(AXIS, SCAN).lines
    SolverPool(calibration(fwhm=1.0001), tmp_path / "other").solve(AXIS, SCAN)
    (path,), (other,) = tmp_path.glob("*.factor"), tmp_path.glob("other/*.factor")
    good = path.read_bytes()
    flipped = good[:5000] + bytes([good[5000] ^ 1]) + good[5001:]
    contents = {"empty": b"", "cut": good[:-8], "flipped": flipped, "longer": good + b"0", "stale": other.read_bytes()}
    path.write_bytes(contents[damage])
    pool = SolverPool(calibration(), tmp_path)
    assert pool.solve(AXIS, SCAN).lines == expected
    assert pool.factorisations == 1
    assert path.read_bytes() == good


def test_a_cache_that_cannot_be_written_only_warns(tmp_path, caplog):
    (tmp_path / "file").touch()
    assert_lines(SolverPool(calibration(), tmp_path / "file" / "cache").solve(AXIS, SCAN), [20, 40])
    assert "memory only" in caplog.text


def test_the_banded_substitution_solves_equation_6():
    sampling = sample(calibration(), AXIS)
    refiner = Refiner(calibration(), sampling, seeder.Seeders(calibration(), FactorCache(None), for_many_axes=False))
    columns, kernel = refiner.seeder.kernel, np.zeros((refiner.seeder.centres.size, refiner.seeder.nodes.size))
    for k, (low, high, origin) in enumerate(zip(*columns[:3], strict=True)):
        kernel[low:high, k] = columns.values[origin + low : origin + high]
    binned = noisy(spectrum([20, 40], 100, refiner.seeder.centres))
    seeds = refiner.new_core().objective.seeds
    np.asarray(seeds.binned)[:] = binned
    seeds.regularise()
    dense = seeder.ALPHA * np.eye(kernel.shape[1]) + kernel.T @ kernel
    assert np.asarray(seeds.solution)[seeds.band :] == pytest.approx(np.linalg.solve(dense, kernel.T @ binned))


def test_an_axis_that_differs_in_every_scan_does_not_keep_writing(tmp_path):
    pool = SolverPool(calibration(), tmp_path)
    for step in range(12):
        pool.solve(AXIS[::4] + np.random.default_rng(step).normal(0, 1e-3, AXIS[::4].size), SCAN[::4])
    assert (pool.factorisations, len(list(tmp_path.iterdir()))) == (12, 4)
