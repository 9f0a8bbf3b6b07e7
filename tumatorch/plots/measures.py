"""Pictures of paired differences, missed against false messages, and the SNR for a target TV."""

import textwrap

from tumatorch.evaluation.intervals import Mean
from tumatorch.evaluation.measures import roc
from tumatorch.evaluation.tables import Results
from tumatorch.plots import drawing
from tumatorch.plots.captions import axis_name, caption
from tumatorch.plots.drawing import Album
from tumatorch.plots.fonts import legible
from tumatorch.runs.folders import TARGET_FILE

# More curves or rows than these cannot be told apart on a page.
_MOST_CURVES, _MOST_PAIRS = 12, 60


def plot_paired(results: Results, album: Album) -> None:
    """Each row of ``paired.csv``, as a point with its interval."""
    pairs = list(results.pairs())
    if not _fits(len(pairs), _MOST_PAIRS, "paired.csv", album):
        return
    names = [
        legible(f"{caption(label, results.keys)}; against {caption(baseline, results.keys)}")
        for label, baseline, _ in pairs
    ]
    names = [textwrap.fill(name, 60) for name in names]
    lines = 1 + max(name.count("\n") for name in names)
    with album.picture("paired", (6.5, 0.8 + (0.1 + 0.13 * lines) * len(pairs))) as (axes,):
        axes.axvline(0, color="0.5", linewidth=0.8)
        for place, (_, _, difference) in enumerate(pairs):
            axes.plot(difference.interval or (), [place] * len(difference.interval or ()), "k|-")
            axes.plot(difference.value, place, "ko")
        axes.set_yticks(range(len(pairs)), names)
        axes.set(xlabel="paired difference in TV, with 95 % interval; left is better")
        axes.set_ylim(len(pairs) - 0.5, -0.5)


def plot_roc(results: Results, album: Album) -> None:
    """A curve for each point. Its axes are linear below one error in the whole run."""
    curves = {
        caption(label, results.keys): lines
        for label, point in results.labelled()
        if not (point.folder.parent / TARGET_FILE).exists()  # A search's steps would crowd it.
        and (lines := roc(point.rows.values()))
        and None not in (lines[0]["missed_rate"], lines[0]["false_rate"])
    }
    if not _fits(len(curves), _MOST_CURVES, "roc.csv", album):
        return
    with album.picture("roc", (4.6, 3.8)) as (axes,):
        for (name, lines), style in zip(curves.items(), drawing.styles(), strict=False):
            false, missed = ([line[key] for line in lines] for key in ("false_rate", "missed_rate"))
            axes.plot(false, missed, label=name, **style)
            even = [line["threshold"] for line in lines].index(0.5)
            axes.plot(false[even], missed[even], "o", c=style["color"], mfc="none", ms=9)
        axes.plot([], [], "o", c="0.4", mfc="none", ms=9, label="threshold 0.5")
        for kind, scale, limit in (
            ("false", axes.set_xscale, axes.set_xlim),
            ("missed", axes.set_yscale, axes.set_ylim),
        ):
            rates = [line[f"{kind}_rate"] for lines in curves.values() for line in lines]
            knee = drawing.decade_below(min(filter(None, rates), default=0.01))
            scale("symlog", linthresh=knee, linscale=0.5)
            limit(-knee / 4, max(10 * knee, 1.5 * max(rates)))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
        axes.set_xlabel("false: share of silent codewords found")
        axes.set_ylabel("missed: share of sent codewords")
        drawing.legend_below(axes)


def plot_targets(results: Results, album: Album) -> None:
    """The SNRs that each search tried, and where its curve crosses the target."""
    targets = results.targets()
    if not _fits(len(targets), _MOST_CURVES, "target.csv", album):
        return
    with album.picture("target") as (axes,):
        drawn: list[Mean] = []
        for (label, target), style in zip(targets, drawing.styles(), strict=False):
            means = [Mean.stored(point) for point in target.points]
            drawn += means
            outcome = "does not cross" if target.snr_db is None else f"{target.snr_db:.1f} dB for"
            words = f"{outcome} TV {target.tv:g}".replace("-", "\N{MINUS SIGN}")
            name = ": ".join(filter(None, [caption(label, results.keys), words]))
            drawing.draw_means(axes, [one["snr_db"] for one in target.points], means, name, style)
            axes.axhline(target.tv, color="0.5", linewidth=0.8)
            if target.snr_db is not None:
                low = target.points[0]["snr_db"] if target.low is None else target.low
                high = target.points[-1]["snr_db"] if target.high is None else target.high
                axes.axvline(target.snr_db, color=style["color"], linewidth=0.8)
                axes.axvspan(low, high, color=style["color"], alpha=0.12, lw=0)
        axes.set_xlabel(f"{axis_name('scenario.snr_db')}; a band is a crossing's 95 % interval")
        drawing.tv_axis(axes, drawn, [target.tv for _, target in targets])
        drawing.legend_below(axes)


def _fits(count: int, most: int, table: str, album: Album) -> bool:
    if count > most:
        album.gaps.append(
            f"{table} is not drawn, since it has {count} entries and {most} fit. Plot a folder "
            "with fewer runs."
        )
    return 0 < count <= most
