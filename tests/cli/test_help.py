"""The help of every command is whole sentences, and all of it reaches the screen."""

import re

import pytest
from typer.main import get_command

from starris_torch import resolver
from starris_torch.cli.app import app
from starris_torch.experiments.reproduce import FIGURES
from starris_torch.rate.precoding import PRECODERS
from starris_torch.solvers.methods import METHODS

ROOT = get_command(app)
COMMANDS = ROOT.commands
# A sentence in a help text is an instruction or a statement. This finds the fragments that are
# easy to write in its place, such as "Of each search." and "A .npz file."
FRAGMENT = re.compile(r"(An?|The|Of|For|From|In|One|Where|How|What|Under) ")


def shown(starris, monkeypatch, *command, columns=80):
    monkeypatch.setenv("COLUMNS", str(columns))
    outcome = starris(*command, "--help")
    assert outcome.status == 0
    return outcome.out


def unspaced(text):
    return "".join(text.split())


def parameters(command):
    return [each for each in command.params if not getattr(each, "hidden", False)]


def is_whole(text):
    """Whether a text starts with an instruction, and has nothing but full sentences."""
    sentences = re.split(r"(?<=\.)\s+(?=[A-Z'])", text or "")
    are_full = all(re.fullmatch(r"[A-Z'](\S*\s+){3,}\S+\.", each) for each in sentences)
    return are_full and not FRAGMENT.match(text)


@pytest.mark.parametrize(
    "text",
    [None, "", "Ends a search.", "Of each local search.", "[default: 5]", "Save it as a file"],
)
def test_fragments_are_recognised(text):
    assert not is_whole(text)


@pytest.mark.parametrize("columns", [60, 80])
def test_the_list_of_commands_has_each_whole_summary(starris, monkeypatch, columns):
    screen = unspaced(shown(starris, monkeypatch, columns=columns))
    for name, command in COMMANDS.items():
        summary = command.help.partition("\n")[0]
        assert is_whole(summary), name
        assert unspaced(name + summary) in screen


@pytest.mark.parametrize("name", ["", *COMMANDS])
def test_all_help_is_whole_sentences_and_is_shown(starris, monkeypatch, name):
    command = COMMANDS.get(name, ROOT)
    screen = shown(starris, monkeypatch, *name.split())
    for text in (command.help, *(each.help for each in parameters(command))):
        assert is_whole(text), text
        assert unspaced(text) in unspaced(screen)
    for each in parameters(command):
        flags = each.opts if each.param_type_name == "option" else []
        assert all(word in screen for word in (*flags, each.metavar or ""))
    assert max(map(len, screen.splitlines())) <= 80
    # Lines also wrap at hyphens, which must not happen inside the name of an option.
    assert not re.findall(r"--[\w-]*-$", screen, re.MULTILINE)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_states_each_default(name):
    for each in parameters(COMMANDS[name]):
        if not each.required and each.name != "as_json":
            assert "default" in each.help, each.name
        if each.default is not None and each.default is not False:
            value = f"{each.default:g}" if isinstance(each.default, float) else each.default
            assert re.search(rf"The default is {value}\b", each.help), each.name


@pytest.mark.parametrize(
    ("command", "parameter", "choices"),
    [
        ("solve", "method", METHODS),
        ("solve", "sinr", resolver.RATES),
        ("solve", "precoder", PRECODERS),
        ("solve", "objective", resolver.OBJECTIVES),
        ("solve", "protocol", resolver.TABLES["protocol"]),
        ("reproduce", "figures", FIGURES),
    ],
)
def test_the_help_names_each_choice(command, parameter, choices):
    (text,) = [each.help for each in COMMANDS[command].params if each.name == parameter]
    assert set(choices) <= set(re.findall(r"\w+", text))
