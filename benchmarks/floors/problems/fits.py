"""Least-squares fits with many local minima, on generated data with a little noise."""

import numpy as np

T = np.linspace(0, 10, 120)
NOISE = 0.01  # of the data's deviation


def _sum_of(term, size):
    """A model that adds one term for each `size` parameters."""
    return lambda b: term(*b.reshape(-1, size).T[:, :, None]).sum(axis=0)


_waves = _sum_of(lambda height, rate, phase: height * np.sin(rate * T + phase), 3)
_ringing = _sum_of(lambda height, decay, rate, phase: height * np.exp(-decay * T) * np.cos(rate * T + phase), 4)
_peaks = _sum_of(lambda height, at, width: height * np.exp(-(((T - at) / width) ** 2)), 3)
_lines = _sum_of(lambda height, at, width: height / (1 + ((T - at) / width) ** 2), 3)
_decays = _sum_of(lambda height, rate: height * np.exp(-rate * T), 2)
_steps = _sum_of(lambda height, at, slope: height * np.tanh(slope * (T - at)), 3)


def _chirp(b):
    return b[0] * np.sin(b[1] * T + b[2] * T**2 + b[3])


def _modulated(b):
    return b[0] * np.sin(b[1] * T + b[2] * np.sin(b[3] * T))


_PHASE, _PEAK = (-np.pi, np.pi), [(0, 10), (0, 10), (0.02, 3)]
# Each fit's model, the parameters that made its data, and their bounds.
FITS = {
    "three waves": (_waves, [2, 3.1, 0.4, 1.2, 7.7, -2, 0.6, 13.2, 1], [(0, 5), (0, 20), _PHASE] * 3),
    "two ringings": (_ringing, [3, 0.3, 5.2, 1, 1.5, 0.15, 11.9, -0.7], [(0, 10), (0, 3), (0, 20), _PHASE] * 2),
    "five peaks": (_peaks, [4, 1.5, 0.3, 2, 2.3, 0.5, 6, 5, 0.2, 1, 5.9, 0.6, 3, 8.6, 0.15], _PEAK * 5),
    "four lines": (_lines, [5, 2, 0.1, 1, 2.6, 0.2, 3, 6.5, 0.4, 0.8, 9, 0.08], _PEAK * 4),
    "four decays": (_decays, [5, 0.1, -4, 0.6, 6, 2.5, -7, 9], [(-20, 20), (0, 50)] * 4),
    "four steps": (_steps, [1, 1.5, 6, -2, 4, 2, 0.5, 6.2, 12, 1.5, 8.5, 4], [(-5, 5), (0, 10), (0, 20)] * 4),
    "chirp": (_chirp, [1.5, 4.3, 0.62, 0.9], [(0, 5), (0, 15), (-1, 1), _PHASE]),
    "modulated wave": (_modulated, [1, 9.4, 3.2, 1.7], [(0, 5), (0, 20), (0, 8), (0, 8)]),
}


def fit(name):
    """The residuals, the bounds, and the sum of squares at the true parameters, which the best fit is below."""
    model, truth, bounds = FITS[name]
    exact = model(np.array(truth, float))
    noise = NOISE * exact.std() * np.random.default_rng(0).standard_normal(len(T))
    data = exact + noise
    return lambda b: model(b) - data, bounds, float(noise @ noise)
