"""Finish the rendered site: the chapters as downloads, no scripts from the web, old addresses."""

import re
import shutil
from pathlib import Path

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
# Quarto loads these for any output in HTML, in case it is a widget. Ours are plain tables.
WIDGET_SCRIPTS = re.compile(
    r"<script[^>]*(/npm/(jquery|requirejs)@[^>]*>|>define\('jquery'.*)</script>"
)

if __name__ == "__main__":
    (SITE / "download").mkdir(exist_ok=True)
    for chapter in CHECKOUT.glob("nbs/*.ipynb"):
        shutil.copy(chapter, SITE / "download")
    for page in SITE.glob("nbs/**/*.html"):
        link = f'<a href="../download/{page.stem}.ipynb" download>'
        text = page.read_text("utf-8").replace(DOWNLOAD + "<a>", DOWNLOAD + link)
        page.write_text(WIDGET_SCRIPTS.sub("", text), "utf-8")
    for old, new in MOVED.items():
        (SITE / old).write_text(REDIRECT.format(new), encoding="utf-8")
