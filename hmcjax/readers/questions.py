"""Ask for all the options that a file needs in one message."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from hmcjax.errors import InputError

_FLAGS = {"field_gauss": "field", "min_tau_us": "min-tau", "max_tau_us": "max-tau", "tau_us": "tau"}
_NEEDS_CONTENTS = {"tau_column", "signal_column", "noise_column", "defect", "sheet"}


class Blank(str):
    """The place of a value that only the user knows, such as the N of `--pulses N`."""

    def __repr__(self) -> str:
        return "..."


class Question(NamedTuple):
    """What a file leaves open, and the keywords of `read_trace` that settle it."""

    cause: str
    options: Mapping[str, object]


def flag(name: str) -> str:
    """The command line's spelling of a keyword of `read_trace`."""
    return "--" + _FLAGS.get(name, name).replace("_", "-")


def option(name: str, value: object = "...") -> str:
    """An option as Python and the command line spell it, for messages."""
    if value == "...":
        return f"{name}=... ({flag(name)})"
    if value is True:
        return f"{name}=True ({flag(name)})"
    return f"{name}={value!r} ({flag(name)} {value})"


class MissingOptions(InputError):
    """A file cannot be read until `questions` are answered. `causes` tells them in words."""

    questions: Sequence[Question] = ()
    causes: str = ""

    @classmethod
    def of(cls, name: str, questions: Sequence[Question], contents: str = "") -> "MissingOptions":
        """The error for the file `name`. `contents` lists what the file holds."""
        if len(questions) == 1:
            causes = f"{name}: {questions[0].cause}"
        else:
            items = "".join(f"\n- {question.cause}" for question in questions)
            causes = f"{name} leaves {len(questions)} things open:{items}"
        if contents and any(_NEEDS_CONTENTS.intersection(q.options) for q in questions):
            causes += f"\n{contents}"
        keywords = (f"{key}={value!r}" for q in questions for key, value in q.options.items())
        error = cls(f"{causes}\nAdd to the call: {', '.join(keywords)}")
        error.questions, error.causes = questions, causes
        return error

    @property
    def options(self) -> dict[str, object]:
        """The keywords to add, each with a likely value or a `Blank`."""
        return {key: value for asked in self.questions for key, value in asked.options.items()}


@contextmanager
def collecting(questions: list[Question]) -> Iterator[None]:
    """Keep what one step of reading asks, so that the next steps can ask too."""
    try:
        yield
    except MissingOptions as error:
        questions.extend(error.questions)
