"""Pictures show the user's own values, legibly, and without a warning."""

import itertools
import math

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import islands

pytestmark = pytest.mark.filterwarnings("error")

RUN = {"max_evals": 300, "record": True, "seed": 1, "workers": 0}


def collisions(figure):
    """Pairs of upright labels along the axes that overlap."""
    renderer, texts = FigureCanvasAgg(figure).get_renderer(), []
    for axes in figure.axes:
        for axis in (each for each in (axes.xaxis, axes.yaxis) if axes.axison):
            low, high = sorted(axis.get_view_interval())
            ticks = [tick for tick in (*axis.get_major_ticks(), *axis.get_minor_ticks()) if tick.get_loc() is not None]
            texts += [label for tick in ticks if low <= tick.get_loc() <= high for label in (tick.label1, tick.label2)]
            texts += [axis.label, axis.get_offset_text()]
    shown = [text for text in texts if text.get_visible() and text.get_text() and text.get_rotation() % 90 == 0]
    boxes = [(text.get_text(), text.get_window_extent(renderer).padded(-1)) for text in shown]
    return [(a, b) for (a, one), (b, other) in itertools.combinations(boxes, 2) if one.overlaps(other)]


@pytest.mark.parametrize(
    ("fun", "maximize"),
    [
        (lambda x: round(0.97 - abs(x[0]) / 9, 2), True),
        (lambda x: -x @ x, True),
        (lambda x: 3 + 1e3 * x @ x, False),
        (lambda x: (x @ x) ** 4 - 44, False),
    ],
    ids=["accuracy", "rising to zero", "falling to three", "through zero"],
)
def test_the_curve_is_of_the_users_own_values(tmp_path, fun, maximize):
    result = islands.minimize(fun, [(-5, 5)], maximize=maximize, **RUN)
    figure = result.plot(tmp_path / "run.png")
    best = (np.maximum if maximize else np.minimum).accumulate(result.evaluations.fun)
    assert figure.axes[0].lines[0].get_ydata().tolist() == best.tolist()
    for axes in figure.axes:
        low, high = axes.get_ylim()
        assert low < result.evaluations.fun.min() < result.evaluations.fun.max() < high
    assert collisions(figure) == []


def test_rounding_near_zero_takes_no_room(tmp_path):
    result = islands.minimize(lambda x: x @ x, [(-1, 1)] * 2, **RUN)
    assert result.fun < 1e-20
    spans = [math.log10(high / low) for low, high in (axes.get_ylim() for axes in result.plot(tmp_path / "a.png").axes)]
    assert spans[0] < 16 and max(spans[1:]) < 9


def test_long_names_and_numbers_do_not_meet(tmp_path):
    bounds = {
        "learning_rate_of_the_second_optimizer_stage": islands.Log(1e-3, 8e-3),
        "offset_of_the_baseline": (1000, 1000.001),
        "number_of_particles": (1e5, 9e5),
        "relaxation_time": islands.Log(1e-12, 1e12),
        "material": islands.Choice(["stainless steel", "cast iron", "aluminium alloy"]),
    }
    result = islands.minimize(lambda x: np.log1p(x) - 1, bounds, residuals=True, **RUN)
    assert collisions(result.plot(tmp_path / "fit.png")) == []


@pytest.mark.parametrize("count", [3, 6])
def test_nor_do_they_on_a_front(tmp_path, count):
    front = islands.minimize(lambda x: 1e5 * (x - np.linspace(0, 1, count)) ** 2, [(0, 1)], objectives=count, **RUN)
    assert collisions(front.plot(tmp_path / "front.png", [f"deflection at support {k}" for k in range(count)])) == []


@pytest.mark.parametrize("fun", [lambda x: 1e-300 * x[0], lambda x: 1.0, lambda x: math.nan, lambda x: 1e300 * x[0]])
def test_odd_values_and_a_fixed_variable_draw_without_a_warning(tmp_path, fun):
    result = islands.minimize(fun, [(0, 1), (2, 2), islands.Log(1e-200, 1e200)], **RUN | {"max_evals": 20})
    assert len(result.plot(tmp_path / "run.png").axes) == 4
