"""A program written against a release keeps working: its names, calls, flags and files."""

import hashlib
import inspect
import pkgutil
import re
import warnings
from functools import cache
from pathlib import Path

import pytest

import mlkedft as mk
from mlkedft.cli import build_parser, main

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


@cache
def saved(kind):
    return mk.load(DATA / "version_2" / f"{kind}.npz")


def resolve(name):
    """What a released name stands for. Fields and fitted attributes come from a saved object."""
    try:
        return pkgutil.resolve_name(name)
    except AttributeError:
        kind, _, attribute = name.partition(":")[2].partition(".")
        if attribute and (DATA / "version_2" / f"{kind}.npz").exists():
            assert type(saved(kind)) is pkgutil.resolve_name(name.rpartition(".")[0])
            return getattr(saved(kind), attribute)
        # A module that its package does not import by itself.
        return pkgutil.resolve_name(name.replace(":", "."))


@pytest.mark.parametrize("line", lines("released_names.txt"), ids=lambda line: line.split("(")[0])
def test_a_released_name_takes_its_released_calls(line):
    name, is_callable, arguments = line.partition("(")
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        found = resolve(name)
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


@pytest.mark.parametrize("name", ["mlkedft:gone", "mlkedft:Grid.gone", "mlkedft:GroundStates.gone"])
def test_a_lost_name_is_noticed(name):
    with pytest.raises(AttributeError):
        resolve(name)


def test_released_options_keep_their_defaults_and_choices():
    commands = build_parser()._subparsers._group_actions[0].choices
    for command, flag, default, *choices in map(str.split, lines("released_options.txt")):
        option = commands[command]._option_string_actions[flag]
        assert str(option.default) == default, (command, flag)
        assert set(choices) <= set(option.choices or choices), (command, flag)


def test_the_files_of_released_formats_are_as_they_were_saved():
    """Lines are only ever added, as by `sha256sum version_N/* >> SHA256SUMS`."""
    sums = [line.split() for line in lines("SHA256SUMS")]
    for digest, name in sums:
        assert hashlib.sha256((DATA / name).read_bytes()).hexdigest() == digest, name
    folders = {(DATA / name).parent for _, name in sums}
    assert {"version_1", "version_2"} <= {folder.name for folder in folders}
    present = [path for folder in folders for path in folder.iterdir()]
    assert sorted(present) == sorted(DATA / name for _, name in sums)
