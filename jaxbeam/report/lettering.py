"""Users' names in a figure: as text, and in a font that has their script."""

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxbeam.report.text import printable

# Matplotlib's own font has no Chinese, Japanese or Korean. These come with Linux, macOS and Windows.
_FALLBACKS = (
    *("Noto Sans CJK JP", "Noto Sans JP", "IPAexGothic", "IPAGothic", "WenQuanYi Zen Hei"),
    *("Hiragino Sans", "PingFang SC", "Arial Unicode MS"),
    *("Yu Gothic", "Meiryo", "Microsoft YaHei", "Malgun Gothic"),
)


def legible(figure: Figure) -> Figure:
    """Text that holds a name is made with `parse_math=False`."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    for text in figure.findobj(Text):
        if not text.get_parse_math():
            text.set_text("\n".join(map(printable, text.get_text().split("\n"))))
            text.set_usetex(False)
            if not text.get_text().isascii():
                text.set_fontfamily([*text.get_fontfamily(), *(name for name in _FALLBACKS if name in installed)])
    return figure
