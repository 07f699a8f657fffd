"""Run a chapter, then break each function that it defines, in turn, and see an assertion fail.

Usage: `python tests/break_chapters.py [NOTEBOOK ...]`, or `make test-chapters` for all of them.
Only an assertion of the chapter counts. A crash or an endless loop shows that a function is used,
and not that its answer is checked, so the next of `FAULTS` is tried. A function that returns
nothing, or the axes that it drew on, must only be called.
"""

import ast
import copy
import json
import os
import re
import signal
import sys
import time
import traceback
import types
import warnings
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.artist import Artist

import mlkedft as mk

# The later ones get past more checks of input: the last two keep a density nearly normalized.
FAULTS = {
    "zero": "({}) * 0",
    "halved": "({}) * 0.5",
    "mirrored": "np.flip({})",
    "nudged": "({}) * 1.001",
}
CAUGHT, UNNOTICED, CRASHED = 0, 1, 2
OUTCOMES = {UNNOTICED: "unnoticed", -signal.SIGPROF: "timeout", -signal.SIGALRM: "timeout"}


class Called(BaseException):
    """Raised in the place of a function that has no numbers to return."""


def spoiled(value, fault, depth=0):
    """A copy of `value` with wrong numbers. Inside an object, its grid and counts are kept."""
    if isinstance(value, Artist) and not depth:
        raise Called
    if isinstance(value, tuple | list):
        items = [spoiled(item, fault, depth) for item in value]
        return value._make(items) if hasattr(value, "_make") else type(value)(items)
    if isinstance(value, dict):
        return {key: spoiled(item, fault, depth) for key, item in value.items()}
    if np.isscalar(value) or isinstance(value, np.ndarray):
        kind = np.asarray(value).dtype.kind
        if kind in "fc" or (kind in "iu" and fault == "zero" and not depth):
            return eval(FAULTS[fault].format("value"))
        return np.logical_not(value) if kind == "b" and fault == "zero" and not depth else value
    if isinstance(value, types.FunctionType):
        return lambda *given, **named: spoiled(value(*given, **named), fault)
    if hasattr(value, "__dict__") and not isinstance(value, mk.Grid | type) and depth < 4:
        value = copy.copy(value)
        vars(value).update(spoiled(vars(value), fault, depth + 1))
    return value


def returns(node):
    """The statements by which this function, and not one inside it, returns a value."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Return | ast.Yield) and child.value:
            yield child
        elif not isinstance(child, ast.FunctionDef | ast.Lambda):
            yield from returns(child)


def functions_in(step):
    members = step.body if isinstance(step, ast.ClassDef) else [step]
    return [member for member in members if isinstance(member, ast.FunctionDef)]


def broken(step, index, fault):
    """A copy of the statement `step`, in which its function of this index has the `fault`."""
    step = copy.deepcopy(step)
    function = functions_in(step)[index]
    decorators = " ".join(map(ast.unparse, function.decorator_list))
    is_compiled = "jit" in decorators or "compiled" in decorators
    exits = list(returns(function))
    for node in exits:
        if is_compiled:  # numba cannot call `spoiled`
            parts = node.value.elts if isinstance(node.value, ast.Tuple) else [node.value]
            text = ", ".join(FAULTS[fault].format(ast.unparse(part)) for part in parts)
        else:
            text = f"_spoiled(({ast.unparse(node.value)}), {fault!r})"
        node.value = ast.parse(text, mode="eval").body
    if not exits:
        function.body = ast.parse("pass" if is_compiled else "raise _Called").body
    return ast.parse(ast.unparse(step)).body[0]


def statements(path):
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            yield from ast.parse("".join(cell["source"])).body


def run(step, names):
    exec(compile(ast.Module([step], []), "<chapter>", "exec"), names)


def is_the_chapters(error):
    """Whether the chapter made this assertion, and not a library about its own state."""
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_tb(error.__traceback__)]
    helpers = re.compile(r"numpy.testing|unittest|contextlib")
    return [file for file in files if not helpers.search(file)][-1] == "<chapter>"


def in_fork(work):
    """Start `work` in a copy of this process, which ends with the status that it returns."""
    if child := os.fork():
        return child
    status = CRASHED
    try:
        status = work()
    finally:
        os._exit(status)


def status_of(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def outcome(steps, seconds, names):
    """Run `steps`, each for a few times the processor time that it took when nothing was broken."""

    def work():
        signal.alarm(900)  # for a wait, which takes no processor time
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        try:
            for step, usual in zip(steps, seconds, strict=True):
                signal.setitimer(signal.ITIMER_PROF, 5 * usual + 5)
                run(step, names)
        except Called:
            return CAUGHT
        except AssertionError as error:
            return CAUGHT if is_the_chapters(error) else CRASHED
        return UNNOTICED

    return status_of(in_fork(work))


def waiting_trial(label, steps, index, names):
    """A fork that will break a function of `steps[0]`, and the pipe that tells it when.

    It holds the state at this point, so the cells above run only once. It waits for the sound run
    to end, which fills numba's cache and finds how long each statement takes.
    """
    receiver, sender = os.pipe()

    def work():
        os.close(sender)
        with open(receiver) as pipe:
            seconds = json.loads(pipe.readline())[-len(steps) :]
        seen = []
        for fault in FAULTS:
            status = outcome([broken(steps[0], index, fault), *steps[1:]], seconds, names)
            if status == CAUGHT:
                return CAUGHT
            seen.append(f"{fault}: {OUTCOMES.get(status, 'crash')}")
        print(f"{label}: no assertion fails ({', '.join(seen)})", flush=True)
        return UNNOTICED

    child = in_fork(work)
    os.close(receiver)
    return child, sender


def survivors(path):
    """The functions in this notebook that can be broken with no assertion failing.

    Raises what the notebook does, if it fails with nothing broken.
    """
    steps, seconds, trials = list(statements(path)), [], []
    names = {"__name__": "__main__", "_spoiled": spoiled, "_Called": Called}
    names["print"] = lambda *_, **__: None
    try:
        for place, step in enumerate(steps):
            for index, function in enumerate(functions_in(step)):
                label = f"{path.name}, {function.name}"
                trials.append((function.name, *waiting_trial(label, steps[place:], index, names)))
            start = time.process_time()
            run(step, names)
            seconds.append(time.process_time() - start)
    except BaseException:
        for _, child, _ in trials:
            os.kill(child, signal.SIGKILL)
        raise
    found = []
    for name, child, sender in trials:
        with open(sender, "w") as pipe:
            print(json.dumps(seconds), file=pipe)
        if status_of(child) != CAUGHT:
            found.append(name)
    return found


if __name__ == "__main__":
    matplotlib.use("Agg")
    warnings.simplefilter("ignore")
    for name in mk.__all__:  # imported once, and not again in every fork
        getattr(mk, name)
    chapters = sorted((Path(__file__).parents[1] / "nbs").glob("*.ipynb"))
    n_survivors = 0
    for chapter in map(Path, sys.argv[1:] or chapters):
        found = survivors(chapter)
        n_survivors += len(found)
        print(chapter.name, f"does not check {', '.join(found)}" if found else "ok", flush=True)
    sys.exit(n_survivors > 0)
