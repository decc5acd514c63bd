"""The picture of a validation."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cbmpc_ros.fitting.validation import Validation, rms

_FITTED = "#0072b2"
_UNFITTED = "#d55e00"
_MOST_LOGS = 12
_MOST_STATES = 12


def draw(validations: Sequence[Validation]) -> bytes:
    """Return a PNG with a row for each log."""
    shown = validations[:_MOST_LOGS]
    figure = Figure(figsize=(12, 3.3 * len(shown)), layout="constrained")
    grid = {"width_ratios": [2, 1.2, 1]}
    rows = figure.subplots(len(shown), 3, squeeze=False, gridspec_kw=grid)
    for validation, (over_time, by_state, calibration) in zip(shown, rows, strict=True):
        _over_time(over_time, validation)
        _by_state(by_state, validation)
        _calibration(calibration, validation)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=90)
    return content.getvalue()


def _literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def _over_time(axes: Axes, validation: Validation) -> None:
    model = validation.rules.model
    times = validation.times
    first = int(np.argmax(np.isfinite(validation.fitted).any(axis=0)))
    breaks = np.flatnonzero(np.diff(times) > 1.5 * model.dt) + 1
    for name, errors, colour in (
        ("unfitted", validation.unfitted, _UNFITTED),
        ("fitted", validation.fitted, _FITTED),
    ):
        sizes = validation.distances(errors) if validation.rules.plane else np.abs(errors[:, first])
        line = np.insert(times, breaks, np.nan), np.insert(sizes, breaks, np.nan)
        axes.plot(*line, color=colour, linewidth=1, label=f"{name}, RMS {rms(sizes):.3g}")
    what = (
        "horizontal error (m)"
        if validation.rules.plane
        else f"error of {model.reading_names[first]}"
    )
    title = f"{validation.log.path.name}: open loop, {validation.rules.ahead * model.dt:g} s ahead"
    axes.set(xlabel="time (s)", ylabel=_literal(what), title=_literal(title))
    axes.set_ylim(0, 1.2 * axes.get_ylim()[1])
    axes.legend(loc="upper right", ncol=2, frameon=False)


def _by_state(axes: Axes, validation: Validation) -> None:
    states = validation.summary()["states"]
    ratios = {
        n: s["rmse"] / s["unfitted_rmse"] for n, s in states.items() if s["unfitted_rmse"] > 0
    }
    title = "By state"
    if len(ratios) > _MOST_STATES:
        ratios = dict(sorted(ratios.items(), key=lambda item: -item[1])[:_MOST_STATES])
        title = f"The {_MOST_STATES} states that gain least"
    axes.barh(list(map(_literal, ratios)), list(ratios.values()), color=_FITTED)
    axes.axvline(1, color=_UNFITTED)
    axes.invert_yaxis()
    axes.set(xlabel="RMS error, fitted over unfitted", title=title)


def _calibration(axes: Axes, validation: Validation) -> None:
    levels = np.linspace(0.01, 0.99, 50)
    axes.plot([0, 100], [0, 100], color="grey", linestyle=":")
    axes.plot(100 * levels, [100 * validation.coverage(level) for level in levels], color=_FITTED)
    axes.plot(95, 100 * validation.coverage(), "o", color=_FITTED)
    axes.set(xlabel="one-step interval (%)", ylabel="measurements inside (%)")
    axes.set_title(f"95% intervals cover {validation.coverage():.1%}")
