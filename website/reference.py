"""Write the API reference into reference/: one page per layer, from the docstrings.

It lists the public names alone, where nbdev's generator would list every helper. It also writes
what pages.lua appends to other pages.
"""

import ast
import dataclasses
import doctest
import inspect
import re
import shutil
import textwrap
from collections import defaultdict
from pathlib import Path
from typing import Protocol

from appendices import appendices, prose
from docstring_parser import DocstringStyle, parse

import mlkedft as mk
from mlkedft.functionals.interface import SearchInterface

CHECKOUT = Path(__file__).parents[1]
FOLDER = CHECKOUT / "reference"
TITLES = {
    "exact": "Grids, potentials and exact solutions",
    "functionals": "Functionals",
    "orbital_free": "Finding densities",
    "molecules": "Atoms and molecules",
    "atoms": "Real atoms in three dimensions",
    "study": "Shipped models, training data and the scorecard",
    "files": "Files",
    "plots": "Plots",
    "ase": "The Atomic Simulation Environment",
}
# Layers that share the page of another.
PAGE_OF = dict.fromkeys(["systems", "xc", "many_body"], "molecules") | {"training": "study"}
CONSTANTS = {"HARTREE_TO_KCAL": f"{mk.HARTREE_TO_KCAL}: kcal/mol in one hartree."}
HEADINGS = {"param": "Parameters", "attribute": "Attributes"}


def call_text(name, target):
    """The signature without annotations, which the docstring gives in words and with shapes."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(target).parameters.values()
        if parameter.name != "self"
    ]
    words = []
    for parameter in parameters:
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        words.append(str(parameter))
    text = f"{name}({', '.join(words)})"
    if len(text) > 76:
        text = "\n".join([f"{name}(", *(f"    {word}," for word in words), ")"])
    return f"```python\n{text}\n```"


def address(name):
    return f"{PAGES[name]}.qmd#{name}"


def linked(kind):
    """The description of a type, with a link at each class of ours."""
    pieces = re.split(r"(\b[A-Z]\w+)", prose(kind))
    return "".join(f"[{piece}]({address(piece)})" if piece in PAGES else piece for piece in pieces)


def with_links(text):
    """Markdown, with a link at each public name that stands as code."""
    return re.sub(
        r"`([^`]*)`", lambda m: f"[{m[0]}]({address(m[1])})" if m[1] in PAGES else m[0], text
    )


def example_blocks(text):
    """The code of an example with its output, and the sentences between as paragraphs."""
    code = ""
    for piece in [*doctest.DocTestParser().parse(text), None]:
        if isinstance(piece, doctest.Example):
            code += ">>> " + piece.source.rstrip("\n").replace("\n", "\n... ") + "\n" + piece.want
        elif piece is None or piece.strip():
            yield code and f"```python\n{code}```"
            yield with_links(prose(piece))
            code = ""


def docstring_blocks(target):
    text, _, examples = (inspect.getdoc(target) or "").partition("\nExamples\n--------\n")
    docstring = parse(text, DocstringStyle.NUMPYDOC)
    yield with_links(prose(docstring.description))
    sections = defaultdict(list)
    for item in docstring.meta:
        name, kind = (
            getattr(item, "arg_name", None) or getattr(item, "return_name", None),
            getattr(item, "type_name", None),
        )
        label = " ".join(filter(None, [name and f"`{name}`", kind and f"*{linked(kind)}*"]))
        text = with_links(" ".join(prose(item.description).split()))
        heading = HEADINGS.get(item.args[0], item.args[0].replace("_", " ").capitalize())
        sections[heading].append("- " + ". ".join(filter(None, [label, text])))
    for heading, items in sections.items():
        yield f"**{heading}**"
        yield "\n".join(items)
    if examples:
        yield "**Example**"
        yield from example_blocks(examples)


def source_link(module):
    """A link to the page of the notebook that `module` is exported from."""
    notebook = re.search(r"File to edit: [./]*(nbs/\S+\.ipynb)", inspect.getsource(module))[1]
    return f"[[Source](../{notebook})]{{.source}}"


def home_of(name, target):
    return mk.exact.grid if name in CONSTANTS else inspect.getmodule(target)


def only_raises(function):
    """Whether this is a stub for subclasses to fill in."""
    (node,) = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    body = node.body[1:] if ast.get_docstring(node) else node.body
    return len(body) == 1 and isinstance(body[0], ast.Raise)


def members(cls):
    """The public methods and properties that the package gives a class, less its fitted state."""
    found = {}
    # What a search may ask is told once, under the class that users derive theirs from.
    for_searches = () if cls is mk.BaseFunctional else vars(SearchInterface)
    for owner in cls.__mro__:
        if owner.__module__.startswith("mlkedft"):
            for name in [name for name in vars(owner) if name not in for_searches]:
                member = getattr(cls, name, None)
                function = member.fget if isinstance(member, property) else member
                is_ours = getattr(function, "__module__", "").startswith("mlkedft")
                if name != name.strip("_") or not inspect.isroutine(function) or not is_ours:
                    continue
                if name in vars(cls) or not only_raises(function):
                    found.setdefault(name, member)
    first = [name for name in ("fit", "predict", "derivative") if name in found]
    return {name: found[name] for name in [*first, *found]}


def is_called_by_users(target):
    """False for results, warnings and protocols, whose constructors are no concern of theirs."""
    if not inspect.isclass(target):
        return True
    if issubclass(target, Warning) or Protocol in target.__bases__:
        return False
    fields = dataclasses.fields(target) if dataclasses.is_dataclass(target) else ()
    return not fields or "Attributes\n" not in target.__doc__ or "Parameters\n" in target.__doc__


def entry_blocks(name, target):
    yield f"## {name} {{#{name}}}"
    yield source_link(home_of(name, target))
    if name in CONSTANTS:
        yield CONSTANTS[name]
        return
    if is_called_by_users(target):
        yield call_text(f"mk.{name}", target)
    yield from docstring_blocks(target)
    for member_name, member in members(target).items() if inspect.isclass(target) else ():
        if isinstance(member, property) and not inspect.getdoc(member):
            continue  # the class's list of attributes tells of it
        yield f"### {name}.{member_name} {{#{name}.{member_name}}}"
        if not isinstance(member, property):
            yield call_text(member_name, member)
        yield from docstring_blocks(member)


def write_page(stem, title, blocks):
    text = "\n\n".join([f'---\ntitle: "{title}"\n---', *filter(None, blocks)])
    (FOLDER / f"{stem}.qmd").write_text(text + "\n", encoding="utf-8")


def public_names():
    """For each page, its names with what they stand for."""
    layers = defaultdict(dict)
    for name in sorted(set(mk.__all__) - {"plots", "ase"}, key=str.lower):
        target = getattr(mk, name)
        layer = home_of(name, target).__name__.split(".")[1]
        layers[PAGE_OF.get(layer, layer)][name] = target
    layers["plots"] = {f"plots.{name}": getattr(mk.plots, name) for name in mk.plots.__all__}
    layers["ase"] = {f"ase.{name}": getattr(mk.ase, name) for name in ("as_atoms", "Calculator")}
    return layers


LAYERS = public_names()
PAGES = {name: layer for layer, targets in LAYERS.items() for name in targets}


def main():
    shutil.rmtree(FOLDER, ignore_errors=True)
    for source, text in appendices():
        path = FOLDER / "_appended" / f"{source}.md"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n", encoding="utf-8")

    index = [
        "These are the public names, each an attribute of the package: `import mlkedft as mk`. "
        "[Conventions](../docs/conventions.md) explains the units and shapes."
    ]
    for layer, targets in sorted(LAYERS.items(), key=lambda item: list(TITLES).index(item[0])):
        blocks = [block for name, target in targets.items() for block in entry_blocks(name, target)]
        write_page(layer, TITLES[layer], blocks)
        rows = ["| Name | Purpose |", "|---|---|"]
        for name, target in targets.items():
            summary = CONSTANTS.get(name) or inspect.getdoc(target).splitlines()[0]
            rows.append(f"| [`{name}`]({layer}.qmd#{name}) | {prose(summary)} |")
        index += [f"## {TITLES[layer]}", "\n".join(rows)]
    write_page("index", "API reference", index)


if __name__ == "__main__":
    main()
