"""What MkDocs needs beyond its settings: the checkout's own files, and generated docstrings."""

import inspect
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files, InclusionLevel

import hmcjax

ROOT = Path(__file__).parent.parent
# A link from a page to a file of the checkout, which works as it stands in a repository's viewer.
OUTWARD_LINK = re.compile(r"\]\(\.\./([^)#\s]+)\)")
SHOWN_AS_CODE = {".py": "python", ".sh": "sh"}


def _place_in_site(path: str) -> str:
    return f"source/{path}" + ".md" * (Path(path).suffix in SHOWN_AS_CODE)


def on_files(files: Files, config: Any) -> Files:
    """Add each file that a page links to outside docs/."""
    pages = files.documentation_pages()
    for path in {path for page in pages for path in OUTWARD_LINK.findall(page.content_string)}:
        content = (ROOT / path).read_text(encoding="utf-8")
        if language := SHOWN_AS_CODE.get(Path(path).suffix):
            content = f"# {path}\n\n```{language}\n{content}```\n"
        place, unlisted = _place_in_site(path), InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, place, content=content, inclusion=unlisted))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point those links at the copies."""
    return OUTWARD_LINK.sub(lambda link: f"]({_place_in_site(link[1])})", markdown)


class Docstrings(griffe.Extension):
    """Make the docstrings read on the site as they do in `help`."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if not obj.docstring:
            return
        if obj.is_function and obj.name in hmcjax.__all__:
            # Those that take a fit's settings gain that part of their docstring on import.
            public = getattr(hmcjax, obj.name)
            if obj.path == f"{public.__module__}.{obj.name}":
                obj.docstring.value = inspect.getdoc(public) or ""
        # Only under the plural is `>>>` taken for code.
        obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
