"""A program written against a release keeps working: its names, its calls and its flags."""

import inspect
import pkgutil
import re
import warnings
from pathlib import Path

import pytest

from mlkedft.cli import main

DATA = Path(__file__).parent / "data"


def lines(name):
    return [line for line in (DATA / name).read_text("utf-8").splitlines() if line[0] != "#"]


def check_call(function, released):
    """Every call that the `released` arguments allowed is still allowed, and means the same."""
    signature = inspect.signature(function)
    today = list(signature.parameters)
    required = {}
    for place, word in enumerate(re.findall(r"[:*]*\w+(?:='[^']*'|=\S+)?", released)):
        if word.startswith("*"):
            assert word in {
                str(p.replace(annotation=p.empty)) for p in signature.parameters.values()
            }
            continue
        name, _, default = word.lstrip(":").partition("=")
        parameter = signature.parameters[name]
        if not word.startswith(":"):
            assert today[place] == name
            assert parameter.kind is not parameter.KEYWORD_ONLY
        if not default:
            required[name] = None
        # None stands for "as released, unless the input shows that to be wrong".
        elif default != "..." and parameter.default is not None:
            assert repr(parameter.default) == default
        else:
            assert parameter.default is not parameter.empty
    for parameter in signature.parameters.values():
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        assert parameter.name in required or is_variadic or parameter.default is not parameter.empty


@pytest.mark.parametrize("line", lines("released_names.txt"), ids=lambda line: line.split("(")[0])
def test_a_released_name_takes_its_released_calls(line):
    name, is_callable, arguments = line.partition("(")
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        try:
            found = pkgutil.resolve_name(name)
        except AttributeError:  # a module that its package does not import by itself
            found = pkgutil.resolve_name(name.replace(":", "."))
    if is_callable:
        check_call(found, arguments.removesuffix(")"))


@pytest.mark.parametrize(
    "changed",
    [
        lambda b, a=1, *, c=2: None,
        lambda a, b=1, *, d=2: None,
        lambda a, b=5, *, c=2: None,
        lambda a, *, b=1, c=2: None,
        lambda a, b=1, *, c=2, d: None,
    ],
)
def test_a_changed_call_is_noticed(changed):
    check_call(lambda a, b=1, c=2, *, more=3: None, "a b=1 :c=2")
    with pytest.raises((AssertionError, KeyError)):
        check_call(changed, "a b=1 :c=2")


@pytest.mark.parametrize("line", lines("released_flags.txt"), ids=lambda line: line.split()[0])
def test_a_released_command_has_its_released_flags(line, capsys):
    command, *flags = line.split()
    assert main([command, "--help"]) == 0
    assert set(flags) <= set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", capsys.readouterr().out))
