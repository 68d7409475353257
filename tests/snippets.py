"""Runs the manual's snippets. As a script, it redraws the manual's pictures.

A page's `python` blocks share one namespace. A `text` block straight after one is its
output, and an image straight after either is its figure.
"""

import contextlib
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SNIPPET = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^]]*\]\((?P<picture>[^)]*)\))?",
    re.MULTILINE | re.DOTALL,
)


def run(page):
    """Yield each snippet's match and what it printed."""
    namespace, text = {"__name__": "__main__"}, page.read_text(encoding="utf-8")
    for snippet in SNIPPET.finditer(text):
        # The padding gives tracebacks the page's line numbers.
        padding = "\n" * text.count("\n", 0, snippet.start("code"))
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(padding + snippet["code"], page, "exec"), namespace)
        yield snippet, printed.getvalue()
        plt.close("all")


if __name__ == "__main__":
    for page in PAGES:
        if any(s["picture"] for s in SNIPPET.finditer(page.read_text("utf-8"))):
            for snippet, _ in run(page):
                if snippet["picture"]:
                    plt.savefig(page.parent / snippet["picture"], dpi=100)
