"""Writing a figure to a file that carries the format version."""

from matplotlib.figure import Figure

from fbljax._version import __version__
from fbljax.files.paths import PathLike, ending, replacing
from fbljax.files.plots.layout import PICTURE_ENDINGS
from fbljax.sweeps.labels import FORMAT_VERSION


def save_figure(figure: Figure, path: PathLike) -> None:
    kind = ending(path, PICTURE_ENDINGS)[1:]
    creator = f"fbljax {__version__}, format_version {FORMAT_VERSION}"
    with replacing(path) as scratch:
        figure.savefig(scratch, format=kind, dpi=150, metadata={"Creator": creator})
