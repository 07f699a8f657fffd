"""The parts of pages that follow from the code: every option, and the lists of source notebooks."""

import argparse
import json
import re
from pathlib import Path

from mlkedft.cli import build_parser

CHECKOUT = Path(__file__).parents[1]


def prose(text):
    """Plain text as Markdown, in which |x| and 2*x outside code must stay as they are."""
    pieces = re.split(r"(`[^`]*`)", text or "")
    return "".join(p if p.startswith("`") else re.sub(r"([*|<$\[^~])", r"\\\1", p) for p in pieces)


def option_blocks():
    yield "## Every option"
    # argparse has no public way to list what a parser takes.
    (commands,) = (action for action in build_parser()._actions if action.dest == "command")
    for name, command in commands.choices.items():
        yield f"### mlkedft {name}"
        yield prose(command.description)
        formatter, items = argparse.HelpFormatter(name), []
        for action in command._actions:
            if action.dest != "help" and action.help != argparse.SUPPRESS:
                value = formatter._format_args(action, action.dest.upper()) * (action.nargs != 0)
                spelling = f"{', '.join(action.option_strings)} {value}".strip()
                items.append(f"- `{spelling}` {prose(action.help)}")
        yield "\n".join(items)


def summary_of(notebook):
    """The title and the quoted summary that open a notebook."""
    title, *rest = "".join(json.loads(notebook.read_text("utf-8"))["cells"][0]["source"]).split(
        "\n"
    )
    return title.lstrip("# "), " ".join(line[2:] for line in rest if line.startswith("> "))


def contents_blocks(folder):
    packages = sorted(folder.glob("[!.]*/index.ipynb"))
    modules = sorted(set(folder.glob("*.ipynb")) - {folder / "index.ipynb"})
    for heading, notebooks in ("Packages", packages), ("Modules", modules):
        items = []
        for notebook in notebooks:
            title, summary = summary_of(notebook)
            path = notebook.relative_to(folder)
            name = Path(path.parts[0]).stem
            items.append(f"- [`{name}`]({path.as_posix()}) **{title}.** {summary}")
        if items:
            yield f"## {heading}"
            yield "\n".join(items)


def appendices():
    """Pairs of a page's source, and the Markdown that is to follow it."""
    yield "docs/command-line.md", "\n\n".join(option_blocks())
    for index in CHECKOUT.glob("nbs/support/**/index.ipynb"):
        yield index.relative_to(CHECKOUT).as_posix(), "\n\n".join(contents_blocks(index.parent))
