"""What the pages share: their templates, and the rule that only their own scripts may run."""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2


@cache
def asset(name: str) -> str:
    """The text of a file in the folder of templates."""
    return (files("hmcjax.report") / "templates" / name).read_text(encoding="utf-8")


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FunctionLoader(asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


@cache
def _digest(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def render(template: str, scripts: tuple[str, ...] = (), **values: Any) -> str:
    """Fill a template. The browser is told to run `scripts` alone, and to fetch nothing."""
    allowed = " ".join(map(_digest, scripts)) or "'none'"
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src {allowed}"
    return _environment().get_template(template).render(values, scripts=scripts, policy=policy)
