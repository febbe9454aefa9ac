"""Keeps internal names off the API page, and checks that every public name is on it.

mkdocs.yml loads this file twice: as an extension of griffe, which reads the source, and as a hook.
A warning from either fails `mkdocs build --strict`.
"""

import logging
from collections.abc import Iterator
from pathlib import Path

import griffe
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.api_page")
SOURCE = Path(__file__).parents[1] / "src"
# What the page shows in place of the source's own aliases and constants.
SHOWN_AS = {
    "Axis": "int | str | None",
    "Held": "array",
    "Labelled": "array",
    "Lags": "array",
    "Like": "array",
    "Numbers": "array",
    "Period": "float | duration | None",
    "Plain": "array",
    "Profile": "array | dict | None",
    "Reals": "array",
    "SECOND_ORDER": "whittaker(2)",
    "_asking.Shape": "int | Sequence[int]",
    "Unit": "str | duration | None",
    "_AUTOMATIC": "automatic",
    "_Panels": "Sequence[Axes] | None",
    "_WHITE": "White()",
}
Expression = griffe.Expr | str | None
Member = griffe.Object | griffe.Alias


def exported(package: Member) -> Iterator[tuple[str, Member]]:
    """The public names, with their paths."""
    for module in (package, package["research"], package["plot"], package["sklearn"]):
        for name in module.exports or ():
            yield f"{module.path}.{name}", module[str(name)]


def readable(expression: Expression, public: set[str]) -> Expression:
    """A type or a default, without internal names."""
    if not isinstance(expression, griffe.Expr):
        return expression
    if isinstance(expression, griffe.ExprSubscript):
        if str(expression.left) == "Job":  # the driver hands the caller what the job holds
            return readable(expression.slice, public)
        if str(expression.left) in public:  # such as Fit[Like]
            return expression.left
    if str(expression) in SHOWN_AS:
        return SHOWN_AS[str(expression)]
    shown = ""
    for part in expression.iterate(flat=True):
        if isinstance(part, griffe.ExprName):
            is_ours = part.canonical_path.startswith("smoothax.")
            if is_ours and part.name not in public and part.name not in SHOWN_AS:
                log.warning("The API page would show %s. Add it to SHOWN_AS.", part.canonical_path)
            shown += SHOWN_AS.get(part.name, part.name)
        else:
            shown += str(part)
    if shown == str(expression):
        return expression  # which keeps its links
    return shown.replace("array | array", "array")


def rewrite(member: Member, public: set[str]) -> None:
    if isinstance(member, griffe.Alias):
        member = member.final_target
    if isinstance(member, griffe.Class):
        for name, inner in member.members.items():
            if not name.startswith("_") or name in ("__init__", "__call__"):
                rewrite(inner, public)
    elif isinstance(member, griffe.Function):
        member.returns = readable(member.returns, public)
        for parameter in member.parameters:
            parameter.annotation = readable(parameter.annotation, public)
            parameter.default = readable(parameter.default, public)
    elif isinstance(member, griffe.Attribute):
        member.annotation = readable(member.annotation, public)


class PublicNames(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        members = [member for _, member in exported(pkg)]
        public = {member.name for member in members}
        for member in members:
            rewrite(member, public)


def on_page_content(html: str, *, page: Page, **_: object) -> None:
    if page.file.src_uri == "api.md":
        for path, _member in exported(griffe.load("smoothax", search_paths=[SOURCE])):
            if f'id="{path}"' not in html:
                log.warning("%s is missing from api.md.", path)
