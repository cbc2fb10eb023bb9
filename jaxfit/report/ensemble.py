"""The report of an ensemble: how its members scatter, and what they agree on."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxfit.analysis.charge import charges
from jaxfit.analysis.noise_shift import noise_shift
from jaxfit.ensembles.collection import Ensemble
from jaxfit.ensembles.refit import can_refit
from jaxfit.report import style
from jaxfit.report.charge import charge_section, rounded
from jaxfit.report.page import write_page
from jaxfit.report.section import Section

_SHIFTS_SHOWN, _PROBLEMS_SHOWN = 25, 50


def write_ensemble_report(ensemble: Ensemble, path: Path) -> None:
    base, sections = ensemble.base, []
    if len(ensemble.converged) > 1:
        if base.recordings[0].clamp == "current" and base.model.channels:
            spread = "Bands span all members, and ± is their standard deviation."
            sections.append(charge_section(charges(ensemble), spread))
        sections += [_distributions(ensemble), _covariance(ensemble)]
        if ensemble.variation.kind == "noise" and can_refit(base, ensemble.variation):
            sections.append(_shifts(ensemble))
    if left_out := [one for one in ensemble.members if one.status != "converged"]:
        rows = [[str(one.index), one.status.replace("_", " "), one.message] for one in left_out]
        note = f"{len(rows)} in all. They count in no statistic here; members.csv lists them all."
        table = [["Member", "Status", "Why"], *rows[:_PROBLEMS_SHOWN]]
        sections.append(Section("Members left out", [note], table=table))
    sound = base.converged and len(ensemble.converged) >= 0.8 * len(ensemble.members)
    write_page(
        path,
        f"Ensemble of {base.model.name}",
        [headline(ensemble), f"The base fit: {base.message}"],
        sections,
        tone="good" if sound else "doubtful" if ensemble.converged else "bad",
        warnings=base.warnings,
    )


def headline(ensemble: Ensemble) -> str:
    return f"{len(ensemble.converged)} of {len(ensemble.members)} {ensemble.variation} converged."


def parameter_table(ensemble: Ensemble) -> list[list[str]]:
    estimates = ensemble.base.parameters
    low, high = np.percentile(ensemble.values, [2.5, 97.5], axis=0)
    columns = zip(ensemble.names, ensemble.mean, ensemble.sd, low, high, strict=True)
    return [
        ["Parameter", "Base fit", "Mean", "SD", "2.5%", "97.5%", "Unit"],
        *(
            [
                name,
                *(rounded(value, 5) for value in (estimates[name].value, mean)),
                rounded(sd, 2),
                *(rounded(end, 4) for end in ends),
                estimates[name].unit,
            ]
            for name, mean, sd, *ends in columns
        ),
    ]


def histograms(names: list[str], values: np.ndarray, marks: list[float] | None = None) -> Figure:
    """One small panel for each column of `values`, drawn on shared axes for the sake of speed."""
    columns = min(6, len(names))
    rows = -(-len(names) // columns)
    figure = style.new_figure(0.1 + 1.05 * rows, style.WIDTH * max(columns, 3) / 6)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, columns), ylim=(0, rows))
    figure.set_layout_engine("none")
    axes.set_axis_off()
    bins = int(np.clip(np.sqrt(2 * len(values)), 5, 30))
    for index, (name, column) in enumerate(zip(names, values.T, strict=True)):
        x, y = index % columns + 0.08, rows - 1 - index // columns + 0.22
        shown = np.r_[column, marks[index] if marks else column[0]]
        low, span = shown.min(), np.ptp(shown) or 1.0
        counts, edges = np.histogram((column - low) / span, bins, (0, 1))
        heights = y + 0.52 * counts / counts.max()
        axes.stairs(heights, x + 0.84 * edges, baseline=y, fill=True, color=style.ACCENT, alpha=0.7)
        axes.plot([x, x + 0.84], [y, y], c=style.MUTED, lw=0.6)
        if marks:
            axes.plot([x + 0.84 * (marks[index] - low) / span] * 2, [y, y + 0.54], c=style.MODEL)
        axes.text(x + 0.42, y + 0.58, style.literal(name), ha="center", fontsize=9)
        for at, value, side in ((x, low, "left"), (x + 0.84, shown.max(), "right")):
            axes.text(at, y - 0.03, f"{value:.5g}", ha=side, va="top", size=7.5, c=style.MUTED)
    return figure


def _distributions(ensemble: Ensemble) -> Section:
    marks = [float(ensemble.base.model.values[name]) for name in ensemble.names]
    note = "How each parameter is distributed over the members. The line marks the base fit."
    ratios = (ensemble.sd / np.median(ensemble.stderr, axis=0).clip(min=1e-300)).tolist()
    if ensemble.variation.kind == "noise" and np.isfinite(ratios).all():
        note += (
            f" Their SD is {np.median(ratios):.2f} times the standard error that a member gives "
            "itself (the median over parameters). Expect 1 if the data were clean before the noise "
            "was added, and less if they were not."
        )
    figure = histograms(ensemble.names, ensemble.values, marks)
    return Section("Parameters", [note], [figure], parameter_table(ensemble))


def _covariance(ensemble: Ensemble) -> Section:
    maps = style.new_figure(5.6)
    left, right = style.panels(maps, 1, 2, sharey=True)[0]
    sizes = np.log10(np.abs(ensemble.relative_covariance).clip(min=1e-30))
    for axes, title, matrix, colours, limits in (
        (left, "log₁₀ |relative covariance|", sizes, "magma_r", (sizes.max() - 6, sizes.max())),
        (right, "Correlation", ensemble.correlation, "RdBu_r", (-1, 1)),
    ):
        image = axes.imshow(matrix, cmap=colours, clim=limits, interpolation="nearest")
        maps.colorbar(image, ax=axes, shrink=0.7)
        axes.set_title(title, fontsize=10)
        owners = [name.partition(".")[0] for name in ensemble.names]
        firsts = [i for i, owner in enumerate(owners) if owners[i - 1 : i] != [owner]]
        labels = [style.literal(owners[i]) for i in firsts]
        axes.set_xticks(np.array(firsts) - 0.5, labels, rotation=90, ha="left")
        axes.set_yticks(np.array(firsts) - 0.5, labels, va="top")
    spectrum = style.new_figure(2.8, 6.5)
    axes = style.panels(spectrum)[0, 0]
    eigenvalues = ensemble.spectrum.clip(min=1e-32)
    axes.semilogy(1 + np.arange(len(eigenvalues)), eigenvalues, "o-", c=style.ACCENT, ms=3)
    axes.set(xlabel="Rank", ylabel="Eigenvalue")
    note = (
        "The covariance of the parameters, each over its mean, in the order of the table above. "
        "Blocks on the diagonal are parameters of one channel that make up for one another. Over "
        "windows of a recording with little noise, the eigenvalues gauge model error: a correct "
        "model gives the same parameters in every window, and a worse one a higher, longer tail. "
        f"Here {np.sum(eigenvalues > 1e-4)} of {len(eigenvalues)} exceed 0.0001, a scatter of 1%."
    )
    return Section("Covariance and model error", [note], [maps, spectrum])


def _shifts(ensemble: Ensemble) -> Section:
    base, members = ensemble.base, ensemble.converged[:_SHIFTS_SHOWN]
    copies = (ensemble.variation.data_of(one.index, base.recordings) for one in members)
    spread = ensemble.sd.clip(min=1e-300)
    predicted = noise_shift(base, copies) / spread
    origin = [base.model.values[name] for name in ensemble.names]
    found = (ensemble.values[: len(members)] - origin) / spread
    figure = style.new_figure(4.2, 5.0)
    axes = style.panels(figure)[0, 0]
    axes.axline((0, 0), slope=1, c=style.FAINT)
    axes.plot(predicted.ravel(), found.ravel(), ".", c=style.ACCENT, ms=3)
    axes.set(xlabel="Predicted shift (SD)", ylabel="Fitted shift (SD)")
    misses = np.sqrt(np.mean((found - predicted) ** 2, axis=0))
    curved = [name for name, miss in zip(ensemble.names, misses, strict=True) if miss > 0.5]
    note = (
        "To first order, a noise ε moves the parameters by (JᵀJ)⁻¹Jᵀε. Each dot is one parameter "
        f"of one of {len(members)} members; the median miss is {np.median(misses):.2f} SD."
    )
    if curved:
        note += (
            f" It misses by over half an SD for {', '.join(curved)}: trust their histograms "
            "rather than their standard errors."
        )
    return Section("Noise-induced shift", [note], [figure])
