import cvxpy as cp
import numpy as np
import pytest

from slgm_cvx import ConvergenceWarning, audit, sample_lags
from slgm_cvx.extension import burg, maximum_entropy
from slgm_cvx.solvers import repair
from tests.support import dense, first_blocks, fmri_problem, random_problem, standardised

LAGS = random_problem(0, channels=3, order=2).lags


def circulant(column):
    return np.block([[column[i - j] for j in range(len(column))] for i in range(len(column))])


def impossible(seed, channels=3, order=2):
    lags = np.random.default_rng(seed).uniform(-0.7, 0.7, (order + 1, channels, channels))
    lags[0] = (lags[0] + lags[0].T) / 2
    np.fill_diagonal(lags[0], 1)
    return lags


@pytest.mark.parametrize("period", [5, 8, 11])
def test_the_completion_keeps_the_lags_and_has_a_banded_inverse(period):
    completion = maximum_entropy(LAGS, period, tol=1e-12)
    matrix = circulant(completion.lags)
    np.testing.assert_allclose(completion.lags[:3], LAGS, atol=1e-12)
    np.testing.assert_allclose(
        np.linalg.inv(matrix), dense(completion.precision, period), atol=2e-5
    )
    assert completion.entropy == pytest.approx(np.linalg.slogdet(matrix)[1] / period)
    assert completion.distance == 0
    assert audit(completion.solution)


def test_burg_solves_the_yule_walker_equations_and_inverts_its_spectrum():
    extension = burg(LAGS)
    past = np.block([[LAGS[0], LAGS[1]], [LAGS[1].T, LAGS[0]]])
    expected = np.linalg.solve(past, np.hstack(LAGS[1:]).T).T
    np.testing.assert_allclose(np.hstack(extension.coefficients), expected, atol=1e-12)
    spectrum = extension.spectrum(np.arange(256) / 256)
    np.testing.assert_allclose(np.fft.ifft(spectrum, axis=0)[:20], extension.lags(20), atol=1e-12)
    inverse = np.fft.ifft(np.linalg.inv(spectrum), axis=0)
    np.testing.assert_allclose(inverse[:3], extension.precision, atol=1e-12)
    assert np.abs(inverse[3:-2]).max() < 1e-12
    assert extension.entropy == pytest.approx(np.linalg.slogdet(spectrum)[1].mean())
    np.testing.assert_array_equal(extension.lags(2), LAGS[:2])


def test_white_noise_extends_with_zeros():
    np.testing.assert_array_equal(burg(LAGS[:1]).lags(3), [LAGS[0], 0 * LAGS[0], 0 * LAGS[0]])
    np.testing.assert_allclose(maximum_entropy(LAGS[:1], 3).lags[1:], 0, atol=1e-12)


def test_the_completion_tends_to_burgs_as_the_period_grows():
    lags = fmri_problem(5).lags[:, 2:, 2:]
    limit, errors = burg(lags), []
    for period in (12, 24, 48, 192):
        completion = maximum_entropy(lags, period, tol=1e-13)
        errors.append(np.abs(completion.lags[:6] - limit.lags(6)).max())
    assert errors == sorted(errors, reverse=True)
    assert errors[0] > 1e-3
    assert errors[-1] < 1e-6
    assert completion.entropy == pytest.approx(limit.entropy, abs=1e-9)
    np.testing.assert_allclose(completion.precision, limit.precision, atol=1e-4)


def test_lags_can_have_an_extension_but_no_completion_at_a_short_period():
    lags = np.array([1, -0.9]).reshape(2, 1, 1)
    assert burg(lags, repair=True).distance == maximum_entropy(lags, 4, repair=True).distance == 0
    with pytest.raises(ValueError, match=r"no positive definite completion of period 3.*repair"):
        maximum_entropy(lags, 3)
    # At period 3 the constraint is R_0 + 2 R_1 ≥ margin, whose normal has the norm √3.
    assert maximum_entropy(lags, 3, repair=True).distance == pytest.approx(0.801 / np.sqrt(3))


def nearest_by_cvxpy(lags, period, margin):
    """On the dense matrix, which is circulant at a period and else Toeplitz."""
    count, channels = period or len(lags), lags.shape[1]
    matrix = cp.Variable((count * channels,) * 2, symmetric=True)
    if period:
        shift = np.kron(np.roll(np.eye(period), 1, axis=0), np.eye(channels))
        structure = shift @ matrix @ shift.T == matrix
    else:
        structure = matrix[channels:, channels:] == matrix[:-channels, :-channels]
    weights = np.repeat([1] + [np.sqrt(2)] * (len(lags) - 1), channels)[:, None]
    change = cp.multiply(weights, matrix[: len(weights), :channels] - np.vstack(lags))
    constraints = [structure, matrix >> margin * np.eye(count * channels)]
    distance = cp.Problem(cp.Minimize(cp.norm(change, "fro")), constraints).solve("SCS", eps=1e-9)
    return first_blocks(matrix.value, channels, len(lags) - 1), distance


@pytest.mark.slow
@pytest.mark.parametrize("period", [None, 5, 8])
@pytest.mark.parametrize("seed", range(2))
def test_the_repair_is_the_nearest_in_any_units(period, seed):
    lags, units = impossible(seed), np.outer([1e-6, 1, 1e3], [1e-6, 1, 1e3])
    expected, distance = nearest_by_cvxpy(lags, period, 1e-3)
    if period:
        result = maximum_entropy(lags * units, period, repair=True)
        assert result.solution.status == "optimal"
    else:
        result = burg(lags * units, repair=True)
    found = result.lags[:3] if period else result.lags(3)
    assert result.distance == pytest.approx(distance, rel=1e-5)
    np.testing.assert_allclose(found / units, expected, atol=2e-3)


def test_a_copied_channel_is_refused_or_repaired_by_about_the_margin():
    series = standardised(np.random.default_rng(0).standard_normal((100, 2)))
    lags = sample_lags(series[:, [0, 1, 1]], 1)
    for extend in (burg, maximum_entropy):
        with pytest.raises(ValueError, match="repair=True"):
            extend(lags)
        assert extend(lags, repair=True).distance == pytest.approx(1e-3, rel=0.05)


def test_a_repair_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(repair, "_MOST_ITERATIONS", 1)
    with pytest.warns(ConvergenceWarning, match="the nearest that have a completion may be only"):
        burg(impossible(0), repair=True)
