"""The basic-angle corrector, on samples with known jumps and spikes."""

import numpy as np
import pytest

from agis.constants import NS_PER_S, NS_PER_YEAR
from agis.instrument.basic_angle import MonitorSamples, fit_corrector
from agis.instrument.spin import SunGeometry
from agis.settings.solution import BasicAngleOptions

N = 12_000
STEP_NS = 4700 * NS_PER_S
TIME_NS = STEP_NS * np.arange(N)
YEARS = TIME_NS / NS_PER_YEAR - 0.9
SUN = SunGeometry(np.angle(np.exp(0.0967j * np.arange(N))), 1 + 0.03 * np.cos(2 * np.pi * YEARS))
PERIODIC_MAS = SUN.irradiance * ((0.9 + 0.07 * YEARS) * np.cos(SUN.phase_rad) - 0.09 * np.sin(2 * SUN.phase_rad))


def fit(true_mas, spikes=()):
    measured_mas = true_mas + np.random.default_rng(0).normal(0, 0.008, N)
    measured_mas[list(spikes)] += 0.3
    result = fit_corrector(
        MonitorSamples(TIME_NS, measured_mas, YEARS, SUN), TIME_NS[None, [0, -1]], BasicAngleOptions()
    )
    return result, result.corrector.offset_mas(TIME_NS, YEARS, SUN) - true_mas


def test_spikes_are_removed_and_jumps_found_even_close_together():
    jumps = {1000: 0.045, 3000: -0.2, 3008: -0.15, 6000: 0.02, 9000: 1.5}
    spikes = [0, 500, 2000, 2001, 8990, N - 1]
    result, miss_mas = fit(PERIODIC_MAS + sum(size * (np.arange(N) >= place) for place, size in jumps.items()), spikes)
    assert np.flatnonzero(result.is_spike).tolist() == spikes
    assert result.corrector.jump_ns / STEP_NS == pytest.approx([place - 0.5 for place in jumps], abs=2)
    assert result.corrector.jump_mas == pytest.approx(list(jumps.values()), abs=0.015)
    assert result.corrector.fourier_mas[:, 0] == pytest.approx([0.9, 0.07], abs=5e-4)
    assert miss_mas.std() < 0.001


def test_smooth_wander_is_followed_and_not_taken_for_jumps():
    result, miss_mas = fit(PERIODIC_MAS + 0.1 * np.sin(np.arange(N) / 40) + 0.5 * YEARS)
    assert len(result.corrector.jump_ns) == 0
    assert miss_mas.std() < 0.003
