"""Break each function that a chapter defines, in turn, and see the chapter fail.

Usage: `python tests/break_chapters.py [NOTEBOOK ...]`, or `make test-chapters` for all of them.
A broken function returns zeros. One that returns nothing, such as a drawing, must only be called.
"""

import ast
import copy
import json
import os
import signal
import sys
import warnings
from pathlib import Path

import matplotlib
import numpy as np

SECONDS = 300  # a loop that waits for a broken function to converge may never end


def zeroed(value):
    """`value` with its numbers set to zero and its flags reversed."""
    if isinstance(value, tuple | list):
        items = [zeroed(item) for item in value]
        return value._make(items) if hasattr(value, "_make") else type(value)(items)
    if isinstance(value, dict):
        return {key: zeroed(item) for key, item in value.items()}
    kind = np.asarray(value).dtype.kind if np.isscalar(value) or hasattr(value, "dtype") else "O"
    return np.logical_not(value) if kind == "b" else value * 0 if kind in "fiuc" else None


def returns(node):
    """The statements by which this function, and not one inside it, returns a value."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Return | ast.Yield) and child.value:
            yield child
        elif not isinstance(child, ast.FunctionDef | ast.Lambda):
            yield from returns(child)


def spoil(function):
    """Break the syntax tree of `function` in place."""
    decorators = " ".join(map(ast.unparse, function.decorator_list))
    is_compiled = "jit" in decorators or "compiled" in decorators
    exits = list(returns(function))
    for node in exits:
        if is_compiled:  # numba cannot call `zeroed`
            parts = node.value.elts if isinstance(node.value, ast.Tuple) else [node.value]
            text = ", ".join(f"({ast.unparse(part)}) * 0" for part in parts)
        else:
            text = f"_zeroed({ast.unparse(node.value)})"
        node.value = ast.parse(text, mode="eval").body
    if not exits:
        function.body = ast.parse("pass" if is_compiled else "raise RuntimeError").body


def statements(path):
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            lines = [line for line in cell["source"] if not line.startswith("%")]
            yield from ast.parse("".join(lines)).body


def run(steps, names):
    for step in steps:
        exec(compile(ast.Module([step], []), "<chapter>", "exec"), names)


def fails(steps, names):
    """Whether `steps` raise. They run in a fork, so that the cells before them run only once."""
    if child := os.fork():
        return os.waitpid(child, 0)[1] != 0
    signal.alarm(SECONDS)
    status = 1
    try:
        run(steps, names)
        status = 0
    finally:
        os._exit(status)


def functions_in(step):
    members = step.body if isinstance(step, ast.ClassDef) else [step]
    return [member for member in members if isinstance(member, ast.FunctionDef)]


def survivors(path):
    """The names of the functions in this notebook that can be broken unnoticed."""
    steps = list(statements(path))
    names = {"__name__": "__main__", "_zeroed": zeroed, "print": lambda *_, **__: None}
    names["display"] = names["print"]
    for place, step in enumerate(steps):
        for index, function in enumerate(functions_in(step)):
            broken = copy.deepcopy(step)
            spoil(functions_in(broken)[index])
            if not fails([ast.parse(ast.unparse(broken)).body[0], *steps[place + 1 :]], names):
                yield function.name
        run([step], names)


if __name__ == "__main__":
    matplotlib.use("Agg")
    warnings.simplefilter("ignore")
    chapters = sorted((Path(__file__).parents[1] / "nbs").glob("*.ipynb"))
    n_survivors = 0
    for chapter in map(Path, sys.argv[1:] or chapters):
        found = list(survivors(chapter))
        n_survivors += len(found)
        print(chapter.name, f"does not depend on {', '.join(found)}" if found else "ok", flush=True)
    sys.exit(n_survivors > 0)
