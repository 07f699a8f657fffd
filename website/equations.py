"""Mark where a displayed equation may break into lines, which MathML in a browser never does."""

import re
from xml.etree import ElementTree

DISPLAYED = re.compile(r'<math display="block".*?</math>', re.DOTALL)
NAMESPACE = ' xmlns="http://www.w3.org/1998/Math/MathML"'
# Pandoc writes these like any other word, with none of the space that TeX leaves around them.
FUNCTION = re.compile(r"<mi(?=[^>]*>(?:(?:arc)?(?:sin|cos|tan)h?|ln|log|exp|min|max|det)</mi>)")
OPENING, CLOSING = set("([{⟨"), set(")]}⟩")


def is_gap(node):
    """Whether this is a \\quad or more, which parts two statements."""
    return node.tag == "mspace" and float(node.get("width", "0").removesuffix("em")) >= 1


def is_among(signs):
    return lambda node: node.tag == "mo" and node.text in signs


# A line breaks before one of these, and at a later kind only where an earlier one is not enough.
BREAKS = [is_gap, is_among(set("=≈≤≥<>→←≡∝")), is_among(set("+−"))]


def grouped(nodes, breaks):
    """A row of `nodes`, nested by the places at which it may break. Brackets stay whole."""
    row = ElementTree.Element("mrow")
    if not breaks:
        row.extend(nodes)
        return row
    parts, depth = [[]], 0
    for node in nodes:
        follows_a_term = parts[-1] and not any(is_break(parts[-1][-1]) for is_break in BREAKS)
        if not depth and follows_a_term and breaks[0](node):
            parts.append([])
            # At the head of a row, a sign would lose the space around it.
            node.set(*(("class", "between") if is_gap(node) else ("form", "infix")))
        sign = (node[0] if node.tag in ("msub", "msup", "msubsup") else node).text  # as in (…)²
        depth += (sign in OPENING) - (sign in CLOSING)
        parts[-1].append(node)
    if len(parts) == 1:
        return grouped(nodes, breaks[1:])
    row.set("class", "lines")
    row.extend(grouped(part, breaks[1:]) for part in parts)
    return row


def with_breaks(match):
    math = ElementTree.fromstring(match[0].replace(NAMESPACE, "").replace("&nbsp;", "\xa0"))
    semantics = math[0]
    if semantics[0].tag == "mrow":
        semantics[0] = grouped(list(semantics[0]), BREAKS)
    return ElementTree.tostring(math, encoding="unicode", short_empty_elements=False)


def mark_breaks(html):
    return DISPLAYED.sub(with_breaks, FUNCTION.sub('<mi class="function"', html))
