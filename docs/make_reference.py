"""Write the manual's reference for settings and commands from the code. `make docs` runs it, and a test compares."""

import argparse
import ast
import inspect
import json
from itertools import pairwise
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from agis.cli.arguments import parser
from agis.kinds.epochs.defaults import for_epochs
from agis.models.schema.invalidation import changes_results, first_step_using
from agis.settings.file import Settings

FOLDER = Path(__file__).parent / "reference"
_NOTE = "<!-- Made from the code by docs/make_reference.py. Change the code, and run `make docs`. -->"
_SETTINGS_INTRO = """\
These are all the keys of a [settings file](../settings.md). "Step" is the first step whose result a key can change,
so `agis resume --from` must start there or earlier. "The paper" is Lindegren et al. 2018. Where imported epoch
astrometry has another default, it follows the slash."""
_COMMANDS_INTRO = """\
This page lists every command with its arguments, as `agis COMMAND --help` does. [Commands and Python](../commands.md)
explains what they have in common."""


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|").replace("<", "&lt;")


def _meanings(model: type[BaseModel]) -> dict[str, str]:
    """Return the text that follows each field in the source."""
    found = {}
    for each in reversed([base for base in model.__mro__ if issubclass(base, BaseModel) and base is not BaseModel]):
        (definition,) = ast.parse(inspect.getsource(each)).body
        for field, text in pairwise(definition.body):
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                found[field.target.id] = text.value.value
    return found


def _shown(value: Any) -> str:
    if isinstance(value, list) and any(isinstance(each, dict) for each in value):
        return f"{len(value)} effects"
    return "none" if value is None else f"`{json.dumps(value)}`"


def settings_page() -> str:
    usual, of_epochs = (each.model_dump(mode="json") for each in (Settings(), for_epochs(Settings())))
    lines = [_NOTE, "", "# All settings", "", _SETTINGS_INTRO]
    for section, field in sorted(Settings.model_fields.items()):
        meanings = _meanings(field.annotation)
        lines += ["", f"## {section}", "", _cell(field.annotation.__doc__), ""]
        lines += ["| Key | Default | Step | Meaning |", "| --- | --- | --- | --- |"]
        for name, value in usual[section].items():
            key = f"{section}.{name}"
            defaults = " / ".join(dict.fromkeys(map(_shown, (value, of_epochs[section][name]))))
            step = first_step_using(key).number if changes_results(key) else ""
            lines.append(f"| `{key}` | {defaults} | {step} | {_cell(meanings[name])} |")
    return "\n".join(lines) + "\n"


def commands_page() -> str:
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    lines = [_NOTE, "", "# All commands", "", _COMMANDS_INTRO]
    for name, command in commands.choices.items():
        lines += ["", f"## agis {name}", "", command.description]
        actions = [action for action in command._actions if action.dest != "help"]
        lines += ["", "| Argument | Meaning |", "| --- | --- |"] if actions else []
        for action in actions:
            value = "" if action.nargs == 0 else action.metavar or action.dest.upper()
            form = " ".join(
                filter(None, (", ".join(action.option_strings), value + "…" * (action.nargs in ("+", "*"))))
            )
            required = " (required)" * bool(action.required and action.option_strings)
            lines.append(f"| `{form.replace('|', ' or ')}`{required} | {_cell(action.help)} |")
    return "\n".join(lines) + "\n"


PAGES = {"settings.md": settings_page, "commands.md": commands_page}

if __name__ == "__main__":
    for file_name, page in PAGES.items():
        (FOLDER / file_name).write_text(page(), encoding="utf-8")
