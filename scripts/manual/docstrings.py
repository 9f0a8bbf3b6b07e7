"""A Griffe extension that rewrites the Sphinx roles in docstrings as Markdown."""

import re

import griffe


class SphinxRoles(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            text = re.sub(r":math:`([^`]+)`", r"$\1$", obj.docstring.value)
            obj.docstring.value = re.sub(r":(?:attr|class|func|meth):(?=`)", "", text)
