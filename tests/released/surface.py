"""What a user's program may rely on. `python -m tests.released.surface` prints it in the form of surface.txt.

A line is a class, a function or a command, and then its words: `name=` may be left out, and `0:name` may be given
by position.
"""

import dataclasses
import inspect
import re
import subprocess
import sys

import pydantic

import gpupricer as gp

COMMANDS = ("price", "risk", "calibrate", "compare", "sweep", "converge", "doctor", "parity")


def arguments_of(function):
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            yield f"{place}:{argument.name}"
        elif argument.kind is argument.KEYWORD_ONLY:
            yield argument.name
        if argument.default is not argument.empty:
            yield f"{argument.name}="


def words_of(item):
    if not inspect.isclass(item):
        return list(arguments_of(item)) if callable(item) else []
    words = {*dir(item)} - {*dir(pydantic.BaseModel), *dir(ValueError)}
    if dataclasses.is_dataclass(item):
        words |= {field.name for field in dataclasses.fields(item)}
    for name, field in getattr(item, "model_fields", {}).items():
        words |= {name} if field.is_required() else {name, f"{name}="}
    return [word for word in words if not word.startswith("_")]


def flags_of(command):
    run = [sys.executable, "-m", "gpupricer", command, "--help"]
    text = re.sub(r"\x1b\[[0-9;]*m", "", subprocess.check_output(run, text=True))
    return re.findall(r"^\W{1,4}(--[a-z0-9-]+)\s", text, re.MULTILINE)


def surface():
    python = {f"gp.{name}": set(words_of(getattr(gp, name))) for name in gp.__all__}
    return python | {command: set(flags_of(command)) for command in COMMANDS}


if __name__ == "__main__":
    for name, words in surface().items():
        print(name, *sorted(words))
