"""The interactive view: one HTML page that holds Plotly's script, ours, and a scene."""

import dataclasses
import importlib.resources
import json
from html import escape
from pathlib import Path
from typing import Any

from jaxbeam.errors import JaxbeamError
from jaxbeam.files.writing import write_text
from jaxbeam.model.showing import File
from jaxbeam.report.scene import scene

# Plotly compiles its shaders' bindings as it runs, and saves a picture through a blob.
_POLICY = "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:"
_STYLE = """
html, body { height: 100%; margin: 0; font: 14px system-ui, sans-serif; color: #1c2128; background: #fff }
body { display: flex; flex-direction: column }
header, #status { padding: .35em .8em }
header { display: flex; flex-wrap: wrap; gap: .3em 1.1em; align-items: center; border-bottom: 1px solid #c9d1d9 }
select { max-width: 22em } input[type=number] { width: 6em } [hidden] { display: none }
#status { color: #57606a; min-height: 1.3em } #plot { flex: 1; min-height: 0 }
"""
_BODY = """<header><strong id="title"></strong>
<label><span id="choice"></span> <select id="state"></select></label>
<label>show <select id="diagram"></select></label>
<label>colour by <select id="colour"></select></label>
<label>scale <input id="scale" type="number" step="any"></label>
<label><input id="sections" type="checkbox"> sections</label>
<label><input id="loads" type="checkbox"> loads</label>
<label><input id="names" type="checkbox"> names</label>
</header><div id="status" role="status"></div><div id="plot"></div>"""


@dataclasses.dataclass(frozen=True)
class View:
    """It displays in a notebook. `html` is the whole page."""

    html: str = dataclasses.field(repr=False)

    def _repr_html_(self) -> str:
        style = "width:100%;height:640px;border:0"
        return f'<iframe sandbox="allow-scripts allow-downloads" style="{style}" srcdoc="{escape(self.html)}"></iframe>'


def require_plotly() -> str:
    """Its script."""
    try:
        from plotly.offline import get_plotlyjs
    except ImportError:
        raise JaxbeamError('a view needs Plotly: pip install "jaxbeam[view]".') from None
    return get_plotlyjs()


def view(item: Any, file: File | None) -> View | None:
    plotly, data = require_plotly(), scene(item)
    script = importlib.resources.files("jaxbeam.report").joinpath("view.js").read_text("utf-8")
    # No name can close the element that holds the data.
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    html = "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(data['title'] or 'View')}</title><style>{_STYLE}</style></head><body>{_BODY}",
            f'<script type="application/json" id="scene">{text}</script>',
            f"<script>{plotly}</script><script>{script}</script></body></html>\n",
        ]
    )
    return View(html) if file is None else write_text(Path(file), html)
