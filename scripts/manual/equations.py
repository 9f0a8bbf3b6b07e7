"""A MkDocs hook that turns TeX into MathML, which browsers draw with no script or download."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.pages import Page

_MARKED = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)


def on_page_content(content: str, page: Page, **_: object) -> str:
    def rendered(match: re.Match[str]) -> str:
        opening, tag, tex, closing = match.groups()
        tex = re.sub(r"\\mathcal\{(\w+)\}", _letter_by_letter, html.unescape(tex))
        mathml = convert(tex, display="block" if tag == "div" else "inline")
        # The converter passes on what it does not know, as if it were a variable's name.
        for command in re.findall(r"\\[a-zA-Z]+", mathml):
            get_plugin_logger("equations").warning(f"{page.file.src_uri}: cannot draw {command}")
        return opening + mathml + closing

    return _MARKED.sub(rendered, content)


def _letter_by_letter(word: re.Match[str]) -> str:
    """A lone script letter becomes its own character. A word gets a style that Chrome ignores."""
    return "".join(rf"\mathcal{{{letter}}}" for letter in word[1])
