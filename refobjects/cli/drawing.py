"""A graph of references as Mermaid or DOT text."""

from __future__ import annotations

import re
from collections.abc import Iterator

from refobjects.cli.shared import safe
from refobjects.inspection.neighbourhood import Edge, Graph, Node

_RED, _GREY = "#cc2222", "#888888"
_MARKDOWN = re.compile(r"^[-+#>=\s]|^\d+[.)]|[*~`@:\[\\]|\b_|www\.", re.I)
_FORMULA_OR_ICON = re.compile(r"(?<=\$)(?=\$)|(?=:fa-)")


def mermaid(graph: Graph) -> Iterator[str]:
    names = {node.id: f"n{at}" for at, node in enumerate(graph.nodes)}
    yield "flowchart LR"
    for node in graph.nodes:
        yield f'    {names[node.id]}["{_for_mermaid(*_lines(node))}"]'
    absent = {node.id for node in graph.nodes if node.state != "visible"}
    for edge in graph.edges:
        arrow = "-.->" if edge.source in absent or edge.cycle else "-->"
        label = _for_mermaid(_caption(edge))
        yield f'    {names[edge.source]} {arrow}|"{label}"| {names[edge.target]}'
    for style, rule, members in (
        ("centre", "stroke-width:3px", graph.nodes[:1]),
        (
            "hidden",
            f"stroke-dasharray:5 5,color:{_GREY}",
            [n for n in graph.nodes if n.id in absent],
        ),
        ("conflicted", f"stroke:{_RED}", [n for n in graph.nodes if n.conflicted]),
    ):
        if members:
            # Mermaid makes these CSS classes, so they must not collide with those of a page.
            yield f"    classDef ro_{style} {rule}"
            yield f"    class {','.join(names[node.id] for node in members)} ro_{style}"
    if red := [str(at) for at, edge in enumerate(graph.edges) if edge.conflicted]:
        yield f"    linkStyle {','.join(red)} stroke:{_RED},stroke-width:2px"


def dot(graph: Graph) -> Iterator[str]:
    names = {node.id: f"n{at}" for at, node in enumerate(graph.nodes)}
    yield "digraph references {"
    yield "    rankdir=LR;"
    yield '    node [shape=box, fontname="sans-serif"];'
    yield '    edge [fontname="sans-serif", fontsize=11];'
    absent = {node.id for node in graph.nodes if node.state != "visible"}
    for node in graph.nodes:
        label = "\\n".join(map(_for_dot, _lines(node)))
        style = ", penwidth=3" * (node is graph.nodes[0])
        style += f', style=dashed, fontcolor="{_GREY}"' * (node.id in absent)
        style += f', color="{_RED}"' * node.conflicted
        yield f'    {names[node.id]} [label="{label}"{style}];'
    for edge in graph.edges:
        style = ", style=dashed" * (edge.source in absent or edge.cycle)
        style += f', color="{_RED}"' * edge.conflicted
        label = _for_dot(_caption(edge))
        yield f'    {names[edge.source]} -> {names[edge.target]} [label="{label}"{style}];'
    yield "}"


def _lines(node: Node) -> list[str]:
    marks = [node.state] * (node.state != "visible") + ["conflict"] * node.conflicted
    lines = [
        node.label or "",
        f"{node.table} {node.id.hex[-8:]}",
        f"({', '.join(marks)})" if marks else "",
        f"+{node.omitted:,} more" if node.omitted else "",
    ]
    return [line for line in lines if line]


def _caption(edge: Edge) -> str:
    return edge.field + (" (cycle)" if edge.cycle else " (conflict)" * edge.conflicted)


def _for_mermaid(*lines: str) -> str:
    """Mermaid 11 finds Markdown even in character codes, but not within a block of HTML."""
    text = "<br/>".join(map(_coded, lines))
    return f"<p>{text}</p>" if any(map(_MARKDOWN.search, lines)) else text


def _coded(text: str) -> str:
    """Whatever Mermaid could read as its own syntax or as HTML becomes a character code."""
    text = _FORMULA_OR_ICON.sub("\u200b", safe(text))  # Even as codes, these would be drawn.
    return "".join(c if c.isalnum() or c in " ,.'/()+-?" else f"#{ord(c)};" for c in text)


def _for_dot(text: str) -> str:
    return safe(text).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
