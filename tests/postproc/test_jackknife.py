"""Error bars and the combination of estimators, on synthetic noise whose truth is known."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from support.synthetic import exact, noisy, only_q

from ctqmc.postproc import Result
from ctqmc.postproc.statistics.jackknife import combine, estimate, pair_sums_of, variance

UD = (0, 0, 1, 1)


def samples_of(bins):
    total = bins.sum(axis=0, keepdims=True).astype(complex)
    return np.concatenate([total / len(bins), (total - bins) / (len(bins) - 1), total / len(bins)])


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def test_the_error_of_a_mean_is_the_textbook_one():
    bins = np.random.default_rng(0).normal(size=(10, 3, 2)) @ [1, 2j]
    found = estimate(samples_of(bins))
    np.testing.assert_allclose(found.error**2, (bins.real.var(axis=0, ddof=1) + bins.imag.var(axis=0, ddof=1)) / 10)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).error, found.error)


@pytest.mark.parametrize("bins", [8, 16, 32])
@pytest.mark.parametrize("ratio", [1, 3, 1000])
def test_a_combination_of_skewed_estimators_is_unbiased_honest_and_nearly_the_best(bins, ratio):
    generator, trials = np.random.default_rng(1), 20_000
    first, second = generator.exponential(size=(2, bins, trials)) - 1
    mixed = combine(samples_of(ratio * first), samples_of(second))
    scatter = rms(mixed[0])
    assert abs(mixed[0].mean()) < 4 * scatter / trials**0.5
    assert np.sqrt(variance(mixed).mean()) == pytest.approx(scatter, rel=0.05)
    assert scatter < (1 + 4 / bins) / np.sqrt(bins * (1 + ratio**-2))

    if ratio == 1:
        # Weights from the same bins would fail the test of bias above.
        weights = first.var(axis=0) / (first.var(axis=0) + second.var(axis=0))
        naive = (1 - weights) * first.mean(axis=0) + weights * second.mean(axis=0)
        assert abs(naive.mean()) > 10 * scatter / trials**0.5


def test_the_error_of_a_combination_covers_two_estimators_that_disagree():
    """One is eight errors off, as where a run has missed rare events. That puts their mean 5.7 plain errors off."""
    right, wrong = np.random.default_rng(3).normal(size=(2, 32, 2000))
    mixed = combine(samples_of(right), samples_of(wrong + 8 / np.sqrt(32)))
    assert rms(mixed[0] / np.sqrt(variance(mixed))) < 2.5


def test_with_few_bins_the_better_estimator_is_taken():
    first, second = (samples_of(bins) for bins in np.random.default_rng(1).normal(size=(2, 4, 1000)))
    np.testing.assert_array_equal(combine(1000 * first, second), second)


def test_shared_noise_does_not_count_twice():
    shared, own = np.random.default_rng(2).normal(size=(2, 32, 10_000))
    mixed = combine(samples_of(shared + own), samples_of(shared))
    assert rms(mixed[0]) < 1.02 * 32**-0.5
    assert np.sqrt(variance(mixed).mean()) == pytest.approx(rms(mixed[0]), rel=0.03)


def test_an_exact_zero_wins_without_nan():
    noise, zeros = samples_of(np.random.default_rng(3).normal(size=(32, 5))), samples_of(np.zeros((32, 5)))
    for pair in ((noise, zeros), (zeros, noise), (zeros, zeros)):
        np.testing.assert_allclose(combine(*pair), 0, atol=1e-15)


@pytest.mark.long
def test_the_scatter_over_seeds_matches_the_errors_through_the_whole_pipeline():
    data, n = exact("lopsided", 16, (8, 8), (4, 3)), np.arange(-4, 4)
    quantities = {
        "G": lambda r: r.green((0, 0), np.arange(8)),
        "Sigma": lambda r: r.self_energy((0, 0), np.arange(60)),
        "K1": lambda r: r.k1("ph", UD, np.arange(-16, 17)),
        "K2": lambda r: r.k2("pp", UD, n[:, None], n),
        "three_leg": lambda r: r.three_leg("ph", UD, n[:, None], n),
        "F": lambda r: r.vertex(UD, n[:, None], n, 1, part="measured"),
        "four_leg": lambda r: r.four_leg(UD, n[:, None], n, 0),
        "far F": lambda r: r.vertex(UD, 5 * n[:, None], 5 * n, 12, part="asymptotic"),
    }
    truth = Result(exact("lopsided", 120, (40, 50), (20, 12)))
    sigmas = {name: [] for name in quantities}
    for seed in range(24):
        result = Result(noisy(data, seed, bins=16))
        for name, quantity in quantities.items():
            found = quantity(result)
            sigmas[name].append((found.value - quantity(truth).value) / found.error)
    for name, found in sigmas.items():
        # The tails' own uncertainty errs on the safe side.
        assert (0.5 if name == "far F" else 0.85) < rms(found) < 1.2, name


def test_the_best_estimate_beats_each_route_and_its_noise_is_flat():
    sampled, n = noisy(exact("lopsided"), 0), np.arange(-16, 16)
    best, plain, improved = (
        result.k2("ph", UD, n, 1).error
        for result in (Result(sampled), Result(sampled, estimators="plain"), Result(only_q(sampled)))
    )
    assert rms(best / np.minimum(plain, improved)) < 1
    assert best[-1] < 1.5 * best[16] < plain[-1] / 20


def test_a_value_does_not_depend_on_what_is_asked_with_it():
    sampled, n = noisy(exact("lopsided"), 4), np.arange(-30, 30)
    together = Result(sampled).vertex(UD, n[:, None], n, 1)
    for row, column in ((30, 30), (33, 26), (0, 59)):
        alone = Result(sampled).vertex(UD, n[row], n[column], 1)
        assert alone.value == pytest.approx(together.value[row, column], abs=1e-9)
        assert alone.error == pytest.approx(together.error[row, column], rel=1e-6)


def test_dropping_the_rest_lowers_the_deviation_and_the_error_covers_it():
    data = exact("lopsided", 120, (40, 50), (20, 12))
    n, n2 = np.arange(-20, 20)[:, None], np.arange(-20, 20)
    truth, rest = (Result(data).vertex(UD, n, n2, 7, part=part).value for part in ("measured", "rest"))
    precise, rough = (noisy(only_q(data), 5, noise, bins=12).tables for noise in (1e-4, 3e-2))
    result = Result(
        replace(data, tables=precise | {"four_leg_q": replace(rough["four_leg_q"], norm=precise["green"].norm)})
    )
    combined, measured = (result.vertex(UD, n, n2, 7, part=part) for part in ("combined", "measured"))
    best_choice = rms(np.minimum(abs(rest), measured.error))
    assert rms(combined.value - truth) < 1.5 * best_choice < rms(measured.value - truth)
    assert 0.5 < rms((combined.value - truth) / combined.error) < 1.3
    assert result.vertex(UD, 0, 0, 0).value == result.vertex(UD, 0, 0, 0, part="measured").value


def test_plain_data_gets_the_replacement_rule():
    result, n = Result(noisy(exact("lopsided", 48, (24, 24), (10, 3)), 6), estimators="plain"), np.arange(-10, 10)
    default, rule, measured = (
        result.vertex(UD, n[:, None], n, 1, **options).value for options in ({}, {"cutoff": 10}, {"part": "measured"})
    )
    np.testing.assert_array_equal(default, rule)
    assert 0.2 < np.mean(abs(default - measured) < 1e-12) < 0.8


def test_the_noise_of_a_loop_does_not_blur_the_weights():
    """Bins of unequal length on opposite baths; the second estimator is far worse than the first."""
    random = np.random.default_rng(0)
    norm = random.uniform(1, 3, (32, 1))
    baths = 100 * np.repeat(random.normal(size=(16, 500)), 2, axis=0) * np.resize([1, -1], (32, 1))

    def rows(values):
        samples = np.concatenate([[(norm * values).sum(0)], (norm * values).sum(0) - norm * values])
        samples /= np.concatenate([[[norm.sum()]], norm.sum() - norm])
        return np.concatenate([samples, samples[:1]])

    first, second = (rows(baths + size * random.normal(size=baths.shape)) for size in (1, 30))
    blurred, sharp = (combine(first, second, sums)[0] - rows(baths)[0] for sums in (None, pair_sums_of(norm[:, 0])))
    assert sharp.std() < 1.2 * (first - rows(baths))[0].std() < blurred.std() / 3
