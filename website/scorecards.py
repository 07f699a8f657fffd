"""Rewrite the cards in docs/scorecard.md. Name models, such as `links`, to redo only those."""

import re
import sys
from pathlib import Path

import mlkedft as mk
from mlkedft.commands.inputs import read_model

PAGE = Path(__file__).parents[1] / "docs/scorecard.md"
TITLES = {
    "links": "The link model",
    "pretrained": "The transferable model",
    "published": "The paper's model",
    "von-weizsacker": "Von Weizsäcker's functional",
    "local": "The local approximation",
    "gradient-expansion": "The gradient expansion",
}


def section(name: str) -> str:
    card = mk.scorecard(read_model(name), time_limit=None)
    tables = card.to_markdown().partition("\n\n")[2]
    counts = " and ".join(map(str, card.n_particles))
    return f"`mlkedft score --model {name}`, for N = {counts}.\n\n{tables}"


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(TITLES):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from {', '.join(TITLES)}.")
    fresh = {TITLES[name]: section(name) for name in sys.argv[1:] or TITLES}
    head, *parts = re.split(r"^### (.+)\n", PAGE.read_text("utf-8"), flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True)) | fresh
    cards = (
        f"### {title}\n\n{sections[title].strip()}\n"
        for title in TITLES.values()
        if title in sections
    )
    PAGE.write_text(head + "\n".join(cards), "utf-8")
