"""What MkDocs needs so that pages which are written for a repository's viewer also make a site."""

import logging
import re
from pathlib import Path

from griffe import Extension
from mkdocs.structure.files import File


def on_config(config):
    """Give headings the anchors that a repository's viewer gives them."""
    config.mdx_configs["toc"]["slugify"] = lambda title, separator: re.sub(
        r"[^\w -]", "", title.lower()
    ).replace(" ", separator)


def on_files(files, config):
    """Make the README the front page."""
    readme = (Path(config.docs_dir).parent / "README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))


def on_page_markdown(markdown, **_):
    """Drop the marks around a study's table, and the backslash before a bar in a table's code."""
    markdown = re.sub(r"^<!-- /?table.*-->$", "", markdown, flags=re.M)
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)


def on_page_content(content, page, **_):
    """Fail the strict build if a signature shows a private name."""
    for signature in re.findall(r"doc-signature.*?<code>(.*?)</code>", content, flags=re.S):
        if private := re.findall(r"(?<![\w;])_\w+", re.sub("<.*?>", " ", signature)):
            logging.getLogger("mkdocs.hooks").warning(f"{page.file.src_uri} shows {private}")


class PublicDefaults(Extension):
    """Show a default that has a private name as its value, or as ``...`` if it is only a marker."""

    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            if str(parameter.default).startswith("_"):
                known = func.module.members.get(str(parameter.default))
                value = str(known.value) if known and not known.is_alias else "object()"
                parameter.default = "..." if value == "object()" else value


class FencedExamples(Extension):
    """Fence the examples in docstrings, since Markdown would take ``>>>`` for a quotation."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            example = re.compile(r"^( *)>>> .*(?:\n.+)*", re.M)
            obj.docstring.value = example.sub(r"\1```pycon\n\g<0>\n\1```", obj.docstring.value)
