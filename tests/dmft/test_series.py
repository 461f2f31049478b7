"""The mean of a series with memory, against a linear loop whose fixed point and noise are known."""

import numpy as np
import pytest

from ctqmc.dmft.series import series_mean


def linear_loop(slopes, count, random, start=0.0):
    """Independent modes with unit noise and the fixed point 0."""
    modes = np.zeros((count + 1, len(slopes)))
    modes[0] = start
    for step in range(count):
        modes[step + 1] = slopes * modes[step] + random.normal(size=len(slopes))
    return modes


def jackknife_error(offsets):
    bins = np.concatenate([offsets, -offsets])
    return bins.std(axis=0, ddof=1) / np.sqrt(len(bins))


@pytest.mark.parametrize("count", [24, 112])
def test_the_error_is_the_scatter_of_the_mean_however_slow_the_mode(count):
    slopes, random = np.array([0.8, 0.5, 0.0, 0.0, -0.5, 0.0]), np.random.default_rng(0)
    found = [series_mean(series, series) for series in (linear_loop(slopes, count, random) for _ in range(400))]
    errors = np.sqrt(np.mean([jackknife_error(one.offsets) ** 2 for one in found], axis=0))
    ratios = np.std([one.mean for one in found], axis=0) / errors
    # The fewest sweeps cannot tell which coordinates take part in the slow mode, and overrate the error of the others.
    assert (0.8 if count > 100 else 0.6) < ratios.min() <= ratios.max() < 1.25
    if count > 100:
        np.testing.assert_allclose(errors, 1 / (1 - slopes) / np.sqrt(count), rtol=0.25)
        assert np.median([one.memory for one in found]) == pytest.approx(5, rel=0.2)


def test_a_drift_that_has_not_ended_is_followed_to_its_end():
    random = np.random.default_rng(0)
    loops = [linear_loop(np.array([0.8, 0.0]), 48, random, start=[30, 0]) for _ in range(200)]
    assert np.mean(loops, axis=(0, 1))[0] > 2.5
    assert abs(np.mean([series_mean(series, series).mean[0] for series in loops])) < 0.6


def test_what_has_no_noise_keeps_every_digit():
    series = linear_loop(np.array([0.8, 0.0]), 30, np.random.default_rng(0))
    series[:, 1] = 0.1
    found = series_mean(series, series)
    assert found.mean[1] == 0.1
    assert not found.offsets[:, 1].any()
