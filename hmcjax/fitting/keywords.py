"""Show the settings as keyword arguments of the functions that take them."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from hmcjax.model.settings import DEFINITIONS, INFERRED, Definition

Function = TypeVar("Function", bound=Callable[..., Any])

_CHOICE = """\
A setting of type `Choice` is inferred unless given. It takes a number, a list with one for each
trace, or a prior `{"centre": c, "spread": s}`. That prior is Gaussian for the offset, amplitude and
azimuth, and Gaussian in the logarithm for the rest."""


def _entry(setting: Definition) -> str:
    text = f"{setting.name}: {setting.help}{' Default: inferred.' * (setting.group == INFERRED)}"
    return textwrap.fill(text, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)


def takes_settings(function: Function) -> Function:
    """Put each setting, with its type and default, into a function's signature and its `Args`.

    The function collects them with `**settings`. If it calls that parameter anything else, it
    takes other keywords too, and the parameter stays.
    """
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    keyword = inspect.Parameter.KEYWORD_ONLY
    named += [
        inspect.Parameter(setting.name, keyword, default=setting.default, annotation=setting.type)
        for setting in DEFINITIONS
    ]
    parameters = named if rest.name == "settings" else [*named, rest]
    vars(function)["__signature__"] = signature.replace(parameters=parameters)
    # Python drops docstrings under -OO.
    if arguments := re.search(r"^Args:\n(    .*\n?)+", inspect.getdoc(function) or "", re.M):
        before, after = arguments.string[: arguments.end()], arguments.string[arguments.end() :]
        entries = "\n".join(map(_entry, DEFINITIONS))
        function.__doc__ = f"{before.rstrip()}\n{entries}\n\n{_CHOICE}\n{after}"
    return function
