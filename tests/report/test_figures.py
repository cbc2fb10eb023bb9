import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg

import jaxfit
from jaxfit import CalciumPool, Channel, Compartment, Gate, Hill, InputError, Neuron, Tanh
from jaxfit.recordings import stimuli
from jaxfit.report import figures, style


def line(axes, label):
    return next(one for one in axes.lines if one.get_label() == label).get_data()


@given(st.integers(0, 30_000), st.integers(1, 300), st.integers(0, 99))
def test_decimation_keeps_the_ends_and_every_lone_peak(count, bins, seed):
    values = np.random.default_rng(seed).normal(size=count)
    peaks = np.arange(seed, count, count // bins + 2)
    values[peaks[::2]], values[peaks[1::2]] = 50, -50
    time, kept = style.decimated(np.arange(count), values, bins)
    assert len(time) <= 2 * bins + 2
    assert set(peaks) | set(range(count)[:1]) | set(range(count)[-1:]) <= set(time)
    assert (np.diff(time) > 0).all()
    assert (kept == values[time]).all()


def test_decimation_keeps_a_gap_and_the_peak_beside_it():
    values = np.zeros(10_000)
    values[4_010:6_000], values[4_009] = np.nan, 9.0
    _, kept = style.decimated(np.arange(10_000), values, 100)
    assert np.isnan(kept).any()
    assert np.nanmax(kept) == 9.0


def test_users_text_is_never_mathtext():
    figure = style.new_figure(1, 2)
    figure.suptitle(style.literal("$\\nonsense{$ 細胞\x00\udcff"))
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_fit_shows_the_chosen_stretch_with_its_peaks(family):
    figure = figures.plot_fit(family, sweep=3, window=(10, 150))
    sweep = family.recordings[0].window(10, 150).sweeps[3]
    time, voltage = line(figure.axes[1], "data")
    assert (time[0], time[-1]) == pytest.approx((10, 150))
    assert (voltage.min(), voltage.max()) == (sweep.voltage.min(), sweep.voltage.max())
    assert line(figure.axes[2], "data")[1].max() > 0
    assert line(figure.axes[1], "model")[1].max() == family.fitted()[0].sweeps[3].voltage.max()


def test_the_zoom_prefers_held_out_spikes(family):
    start, end = figures.plot_fit(family, sweep=4).axes[2].get_xlim()
    assert 80 < (start + end) / 2 < 160


def test_a_long_stimulus_with_no_response_is_drawn_whole_and_in_part(family):
    stimulus = stimuli.steps(1.5, start=7000, stop=7200, duration=9000, dt=0.1)
    whole, part, zoom, *_ = figures.plot_fit(family.predict(stimulus)).axes
    assert whole.get_xlim() == pytest.approx((0, 9000))
    assert np.ptp(part.get_xlim()) == pytest.approx(4000)
    assert 7000 < zoom.get_xlim()[0] < zoom.get_xlim()[1] < 7200
    assert "data" not in [one.get_label() for one in part.lines]


def test_gating_curves_are_the_models():
    gates = [Gate("m", Tanh(-40, 10, tau_min=2), 3), Gate("c", Hill(0.5))]
    soma = Compartment("soma", [Channel("x", 1, 0, gates)], 1, CalciumPool(["x"], 1, 1, 0.1))
    steady, tau, by_calcium, _ = figures.plot_gates(Neuron("x", [soma])).axes
    v, opening = line(steady, "x.m³")
    assert opening == pytest.approx((1 + np.tanh((v + 40) / 10)) / 2)
    assert line(tau, "x.m³")[1] == pytest.approx(2)
    calcium, bound = line(by_calcium, "x.c")
    assert bound == pytest.approx(calcium / (calcium + 0.5))
    assert len(steady.lines) == len(by_calcium.lines) == 1


def test_the_firing_curve_counts_the_spikes(family):
    current, rate = line(figures.plot_steps(family).axes[0], "data")
    count = len(jaxfit.find_spikes(family.recordings[0].sweeps[4].voltage, 0.05))
    assert (current[-1], rate[0]) == (3, 0)
    assert rate[-1] == pytest.approx(count / 0.12, rel=0.1)


def test_error_bars_span_two_standard_errors(family):
    bars = figures.plot_parameters(family).axes[0].collections[1].get_segments()
    # -70 ± 2 × 2%, between -100 and 0.
    assert bars[family.free.index("leak.reversal")][:, 0] == pytest.approx([0.272, 0.328])


@pytest.mark.parametrize("name", [name for name in vars(figures) if name.startswith("plot_")])
def test_no_label_is_cut_off(family, name):
    figure = getattr(figures, name)(family)
    drawn = figure.get_tightbbox(FigureCanvasAgg(figure).get_renderer())
    assert (drawn.min > -0.02).all()
    assert (drawn.max < figure.get_size_inches() + 0.02).all()


def test_bad_requests_say_what_to_do(family):
    quiet = dataclasses.replace(family, recordings=(family.recordings[0].select(2),), scores={})
    for draw, remedy in [
        (lambda: figures.plot_fit(family, sweep=5), "0 to 4"),
        (lambda: figures.plot_currents(family, window=(500, 600)), "within that"),
        (lambda: figures.plot_fit(family.recordings[0]), "give a Result"),
        (lambda: figures.plot_spikes(quiet), "no spikes"),
        (lambda: figures.plot_steps(quiet), "three levels"),
    ]:
        with pytest.raises(InputError, match=remedy):
            draw()
