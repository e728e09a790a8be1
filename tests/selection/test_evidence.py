import numpy as np
import pytest
from scipy.spatial.distance import squareform
from scipy.special import logit
from scipy.stats import norm

from slgm_cvx import LatentGraphicalModel
from slgm_cvx.recording.sample import Sample
from slgm_cvx.selection.graph import Evidence, estimated_threshold, leaks_of
from slgm_cvx.selection.prior import BayesFactors, Prior
from slgm_cvx.selection.regression import Regressions
from slgm_cvx.selection.settings import EdgeSettings
from slgm_cvx.simulate import random_model

TRUTH = random_model(5, 2, n_edges=5, n_latent=1, seed=0)


def sample_of(series):
    return Sample([series], np.ones((series.shape[1],) * 2), 0)


def star(channels, neighbours):
    graph = np.zeros((channels, channels), bool)
    graph[0, neighbours] = graph[neighbours, 0] = True
    return graph


def test_a_regression_does_not_depend_on_those_that_share_its_batch():
    rng = np.random.default_rng(0)
    graph = squareform(rng.random(190) < 0.4)
    sample, factor = sample_of(rng.standard_normal((900, 20))), rng.standard_normal((2, 20, 2))
    regressions = Regressions(sample, 1, factor)
    for method in (regressions.scores, regressions.gains_by_lag):
        alone = [method(graph, np.array([channel]))[0] for channel in range(20)]
        np.testing.assert_allclose(method(graph), alone, atol=1e-9)


def test_scores_are_the_deviances_of_least_squares():
    length, series = 3000, TRUTH.sample(3000, 0)
    padded = np.pad(series, ((10, 10), (0, 0)))

    def log_residual(neighbours):
        terms = [(q, lag) for q in neighbours for lag in range(-2, 3)]
        design = np.transpose([np.roll(padded[:, q], j) for q, j in [*terms, (0, 1), (0, 2)]])
        return np.log(np.linalg.lstsq(design, padded[:, 0])[1][0])

    regressions = Regressions(sample_of(series), 2)
    deviances = (regressions.scores(star(5, [1, 3]))[0] ** 2).sum(axis=1)
    for other, smaller, larger in ((1, [3], [1, 3]), (2, [1, 3], [1, 2, 3])):
        rows = length - 5 * len(smaller) - 5.5
        expected = rows * (log_residual(smaller) - log_residual(larger))
        assert deviances[other] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("reach", [0, 1, 2])
def test_with_drivers_the_scores_leave_the_channels_loadings_free(reach):
    length, series = 3000, TRUTH.sample(3000, 0)
    factor = np.random.default_rng(0).standard_normal((reach + 1, 5, 2))
    padded = np.pad(series, ((10, 10), (0, 0)))
    shown = sum(np.roll(padded[:, 1:], -lag, axis=0) @ taps[1:] for lag, taps in enumerate(factor))

    def log_residual(neighbours):
        sources = np.c_[padded[:, neighbours], shown]
        terms = [np.roll(sources, lag, axis=0) for lag in (-1, 0, 1)]
        design = np.column_stack([*terms, np.roll(padded[:, 0], 1)])
        return np.log(np.linalg.lstsq(design, padded[:, 0])[1][0])

    scores = Regressions(sample_of(series), 1, factor).scores(star(5, []))[0]
    expected = (length - 9.5) * (log_residual([]) - log_residual([3]))
    assert (scores[3] ** 2).sum() == pytest.approx(expected, rel=1e-3)


def test_scores_of_an_absent_pair_are_standard_normal_and_an_edge_shows_at_its_lag():
    series = np.random.default_rng(0).standard_normal((400, 150))
    series[2:, 0] += series[:-2, 1]
    regressions = Regressions(sample_of(series), 2)
    scores = regressions.scores(star(150, range(1, 15)))[0]
    np.testing.assert_allclose(np.cov(scores[2:].T), np.eye(5), atol=0.3)
    assert np.mean(scores[2:] ** 2) == pytest.approx(1, abs=0.12)
    assert (scores[1].argmax(), scores[1].max() > 10) == (4, True)


def test_the_bayes_factor_is_the_integral_over_the_moment_prior():
    sizes, signal = np.array(EdgeSettings().edge_sizes), np.linspace(-300, 300, 60001)
    density = np.mean([signal**2 / v * norm.pdf(signal, 0, v**0.5) for v in sizes], axis=0)
    expected = np.trapezoid(density * norm.pdf(3.1 - signal), signal) / norm.pdf(3.1)
    even = Prior(np.ones(1), np.ones((1, 1)), np.full((6, 1), 1 / 6), np.full((2, 1), 0.5))
    assert np.exp(BayesFactors(np.array([[3.1]]), EdgeSettings()).log_odds(even)) == pytest.approx(
        expected
    )


def test_the_prior_learns_the_share_lag_and_sign_of_the_edges():
    scores = np.random.default_rng(0).standard_normal((2000, 7))
    scores[:200, 5] -= 6
    prior = BayesFactors(scores, EdgeSettings()).learn_prior(np.zeros(2000, bool))
    assert 0.09 < prior.odds[-1] < 0.12
    assert min(prior.shapes[2, -1], prior.signs[1, -1]) > 0.9


def test_q_values_by_hand():
    evidence = Evidence(logit([0.9, 0.6, 0.6, 0.99, 0.2, 0.01]), None, None, None)
    expected = [0.11 / 2, 0.91 / 4, 0.91 / 4, 0.01, 1.71 / 5, 2.7 / 6]
    np.testing.assert_allclose(evidence.q_values()[np.triu_indices(4, 1)], expected)
    assert (evidence.graph().sum(), evidence.graph(0.06).sum()) == (8, 4)


@pytest.mark.slow
@pytest.mark.parametrize("n_latent", [0, 1])
def test_the_false_discovery_rate_is_kept_and_a_looser_one_finds_more(n_latent):
    rates, shares, found = np.array([0.02, 0.1, 0.2]), [], []
    for seed in range(8):
        truth = random_model(16, 1, n_edges=24, n_latent=n_latent, seed=seed)
        q_values = LatentGraphicalModel().fit(truth.sample(500, seed)).edge_qvalues_
        graphs = q_values <= rates[:, None, None]
        found.append((graphs & truth.adjacency).sum(axis=(1, 2)))
        shares.append(1 - found[-1] / graphs.sum(axis=(1, 2)))
    assert (np.mean(shares, axis=0) <= 1.25 * rates + 0.01).all()
    assert (np.diff(np.sum(found, axis=0)) > 0).all()


def test_fdr_reports_the_pairs_up_to_that_q_value():
    series = random_model(10, 1, n_edges=12, n_latent=0, seed=0).sample(300, 0)
    default, loose = (LatentGraphicalModel(fdr=fdr).fit(series) for fdr in (None, 0.3))
    q_values, edges = default.edge_qvalues_, loose.edges_
    np.testing.assert_array_equal(loose.edge_qvalues_, q_values.T)
    np.testing.assert_array_equal(loose.adjacency_, q_values <= 0.3)
    np.testing.assert_array_equal(edges["q_value"], q_values[edges["source"], edges["target"]])
    assert q_values[default.adjacency_].max() < q_values[~default.adjacency_].min()
    assert len(edges) > len(default.edges_)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        *(({"fdr": bad}, "above 0 and below 1") for bad in (0, 1, 5, np.nan, [0.1])),
        ({"fdr": 0.1, "sparse_penalty": 0.1}, "give only one"),
        ({"fdr": 0.1, "criterion": "cv"}, "give only one"),
    ],
)
def test_a_bad_rate_is_refused(parameters, message):
    with pytest.raises(ValueError, match=message):
        LatentGraphicalModel(**parameters).fit(TRUTH.sample(50, 0))


def test_the_threshold_rises_smoothly_with_the_evidence_of_misspecification():
    excess, leaks = np.r_[np.full(20, 1000.0), np.full(170, 8.0)], np.zeros(190)
    heights = [
        estimated_threshold(excess, leaks, np.full(190, chance), EdgeSettings()).background
        for chance in np.linspace(0, 1, 101)
    ]
    assert (heights[10] < 1, heights[-1] > 75) == (True, True)
    assert 0 <= np.diff(heights).min() <= np.diff(heights).max() < 0.04 * heights[-1]


def test_a_pair_leaks_through_its_strongest_path_of_two_edges():
    rng = np.random.default_rng(0)
    coherences, graph = rng.uniform(0, 0.9, 36), squareform(rng.random(36) < 0.4)
    edges = squareform(coherences) * graph
    strongest = squareform((edges[:, :, None] * edges).max(axis=1), checks=False)
    found = leaks_of(-100 * np.log1p(-coherences), graph, 100)
    np.testing.assert_allclose(found, -100 * np.log1p(-strongest))


def test_the_odds_of_many_pairs_do_not_depend_on_their_order():
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((20_000, 5)) * np.where(rng.random((20_000, 1)) < 0.02, 4, 1)
    odds = []
    for some in (scores, scores[::-1]):
        factors = BayesFactors(some, EdgeSettings())
        odds.append(factors.log_odds(factors.learn_prior(np.zeros(len(some), bool))))
    np.testing.assert_allclose(odds[1][::-1], odds[0], atol=1e-4)
    assert 200 < (odds[0] > 0).sum() < 420
