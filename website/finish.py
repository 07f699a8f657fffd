"""Add to the rendered site the chapters as downloads, and the addresses of pages that moved."""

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

if __name__ == "__main__":
    (SITE / "download").mkdir(exist_ok=True)
    for chapter in CHECKOUT.glob("nbs/*.ipynb"):
        shutil.copy(chapter, SITE / "download")
    for old, new in MOVED.items():
        (SITE / old).write_text(REDIRECT.format(new), encoding="utf-8")
