"""Runs a command, and turns a user's mistake into one line and an exit code."""

from __future__ import annotations

import io
import os
import sys
import traceback
from argparse import Namespace
from collections.abc import Sequence

from pyomo_sonc.cli import commands
from pyomo_sonc.cli.ampl import answer_ampl, is_called_by_ampl
from pyomo_sonc.cli.arguments import parse
from pyomo_sonc.cli.output import (
    CommandResult,
    ExitCode,
    as_json,
    as_text,
    described,
    stdout_to_stderr,
)
from pyomo_sonc.errors import SoncError

_COMMANDS = {
    "solve": commands.solve,
    "bound": commands.bound,
    "verify": commands.verify,
    "explain": commands.explain,
}


def main(words: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if words is None else words
    if is_called_by_ampl(words):
        return answer_ampl(words)
    arguments = parse(words)
    try:
        with stdout_to_stderr():
            answer = _COMMANDS[arguments.command](arguments)
    except KeyboardInterrupt:  # a search returns its own answer; this is before or after one
        answer = CommandResult("interrupted", ExitCode.INTERRUPTED)
    except (SoncError, OSError) as error:
        answer = CommandResult(
            "error", ExitCode.BAD_INPUT, details={"message": _told(error, arguments)}
        )

    if arguments.json:
        _print(as_json(answer))
    elif answer.status != "error":
        _print(as_text(answer))

    try:
        if answer.afterwards:
            answer.afterwards()
    except KeyboardInterrupt:
        return ExitCode.INTERRUPTED
    except OSError as error:
        _told(error, arguments)
        return ExitCode.BAD_INPUT
    return answer.code


def _told(error: Exception, arguments: Namespace) -> str:
    """Tell the user of the error, and return the message."""
    if arguments.traceback:
        traceback.print_exception(error)
    message = described(error)
    print(f"pyomo-sonc: error: {message}", file=sys.stderr)
    return message


def _print(text: str) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the console cannot show
    try:
        print(text, flush=True)
    except BrokenPipeError:  # as under `| head`; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
