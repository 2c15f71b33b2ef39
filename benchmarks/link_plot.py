"""The picture in docs/figures.md: how much of a study is at the hub, second by second."""

from matplotlib.figure import Figure

PEER_STYLES = [("#8a8a8a", "-"), ("#8a8a8a", ":"), ("#d9822b", "-")]


def plot(path, ours, peers, count, raw_seconds):
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    axes = figure.subplots()

    def draw(label, progress, seconds, colour, style, width=1.5):
        times, counts = zip((0, 0), *progress, (seconds, count), strict=True)
        axes.step(
            times,
            counts,
            style,
            where="post",
            color=colour,
            linewidth=width,
            label=f"{label}: {seconds:.0f} s",
        )

    draw("edgenode, previews", ours.preview_progress, ours.previewed, "#1767b3", "--")
    draw("edgenode, verified images", ours.progress, ours.seconds, "#1767b3", "-", 2.5)
    for (name, result), style in zip(peers.items(), PEER_STYLES, strict=False):
        draw(name, result.progress, result.seconds, *style)
    draw("raw files, on a line never cut", [], raw_seconds, "black", "-", 0.8)
    axes.set(xlabel="seconds", ylabel="slices at the hub", xlim=(0, None), ylim=(0, count + 1))
    axes.set_title(
        "A head CT over 1 Mbit/s, with a 600 ms round trip and a cut after every megabyte", size=11
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", fontsize=8.5, framealpha=1)
    figure.savefig(path, dpi=110)
