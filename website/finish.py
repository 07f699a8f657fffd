"""Finish the rendered site: its scripts, the downloads, the search's topics, and old addresses."""

import json
import re
from pathlib import Path

from equations import mark_breaks

CHECKOUT = Path(__file__).parents[1]
SITE = CHECKOUT / "_docs"
MOVED = {
    "nbs/15_density_map.html": "13_learning_derivatives.html",
    "nbs/16_free_search.html": "15_free_search.html",
    "nbs/17_pretrained.html": "14_transferable.html",
    "nbs/18_honest_flags.html": "15_free_search.html",
    "nbs/19_your_own.html": "20_your_own.html",
}
REDIRECT = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<title>This page has moved</title>
<meta http-equiv="refresh" content="0; url={0}">
<p>This page is now part of <a href="{0}">another chapter</a>.</p>
</html>
"""
DOWNLOAD = '<p class="download">'  # as pages.lua writes it
# Quarto loads these for any output in HTML, in case it is a widget. The site shows none.
WIDGET_SCRIPTS = re.compile(
    r"<script[^>]*(/npm/(jquery@|requirejs@|@jupyter-widgets/)[^>]*>|>define\('jquery'.*)</script>"
)
# Quarto has no way to put anything ahead of the top bar.
SKIP_LINK = '<a class="skip-link" href="#quarto-document-content">Skip to the content</a>'
LINK_TO_A_FILE = re.compile(r"\[([^][]+)\]\((?!https?:|#)[^)\s]+\.(?:ipynb|q?md)(?:#[^)\s]*)?\)")
ROW_OF_PAGES = re.compile(r"^\| \[[^]]+\]\((\S+)\.md\) \| (.+) \|$", re.MULTILINE)


def finish_page(page):
    text = page.read_text("utf-8")
    if SKIP_LINK in text:  # left by an earlier build
        return
    link = f'<a href="../download/{page.stem}.ipynb" download>'
    text = WIDGET_SCRIPTS.sub("", text.replace(DOWNLOAD + "<a>", DOWNLOAD + link))
    text = re.sub(r"<body[^>]*>", lambda body: body[0] + SKIP_LINK, text, count=1)
    root = "../" * (len(page.relative_to(SITE).parts) - 1)
    scripts = (f'<script src="{root}website/{name}.js"></script>' for name in ("layout", "search"))
    page.write_text(mark_breaks(text).replace("</body>", "".join(scripts) + "</body>"), "utf-8")


def write_download(chapter):
    """A chapter to be read alone, so its links to the project's other files become plain text."""
    notebook = json.loads(chapter.read_text("utf-8"))
    for cell in notebook["cells"]:
        if cell["cell_type"] == "markdown":
            cell["source"] = LINK_TO_A_FILE.sub(r"\1", "".join(cell["source"])).splitlines(True)
    text = json.dumps(notebook, indent=1, ensure_ascii=False)
    (SITE / "download" / chapter.name).write_text(text + "\n", "utf-8")


def add_topics():
    """Let the search find a page by the words that the README's table has for it."""
    topics = dict(ROW_OF_PAGES.findall((CHECKOUT / "README.md").read_text("utf-8")))
    sections = json.loads((SITE / "search.json").read_text("utf-8"))
    for section in sections:
        section["topic"] = topics.get(section["href"].partition(".html")[0], "")
    (SITE / "search.json").write_text(json.dumps(sections, ensure_ascii=False), "utf-8")


if __name__ == "__main__":
    (SITE / "download").mkdir(exist_ok=True)
    for chapter in CHECKOUT.glob("nbs/*.ipynb"):
        write_download(chapter)
    for page in SITE.rglob("*.html"):
        finish_page(page)
    add_topics()
    for old, new in MOVED.items():
        (SITE / old).write_text(REDIRECT.format(new), encoding="utf-8")
