"""Reads an XML file however it was saved, and refuses one that is unsafe or unfinished."""

import codecs
import re
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ._description import RobotFileError

LARGEST_FILE = 16 * 2**20
"""In bytes."""
DEEPEST = 250
"""The most elements that may lie within each other."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARATION = re.compile(r"<\?xml\s[^<>]{0,200}\?>")
_ENCODING = re.compile(rb"""<\?xml\s[^<>]{0,100}encoding\s*=\s*["']([\w.-]+)""")


def read_xml(path: Path, omissions: list[str]) -> Element:
    """The root element. A guess at the encoding is added to `omissions` if a name rests on it."""
    with open(path, "rb") as file:
        data = file.read(LARGEST_FILE + 1)
    if len(data) > LARGEST_FILE:
        raise RobotFileError(f"{path.name} is larger than the limit of {LARGEST_FILE >> 20} MiB.")
    text, is_guess = _decoded(data)
    if not text.strip():
        raise RobotFileError(f"{path.name} is empty.")
    # Without its declaration the text may begin with blank lines, and line numbers stay right.
    root = _parsed(_DECLARATION.sub(lambda x: "\n" * x[0].count("\n"), text, 1), path.name)
    if is_guess and not all(x.get("name", "").isascii() for x in root.iter()):
        omissions.append(f"{path.name} is not UTF-8 and does not say what it is: read as Latin-1")
    return root


def _decoded(data: bytes) -> tuple[str, bool]:
    """The text, and whether its encoding was guessed. Editors leave declarations as they were."""
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and 0 in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    encodings.append("utf-8")
    if (declared := _ENCODING.search(data[:1000])) and not declared[1].lower().startswith(b"utf"):
        encodings.append(declared[1].decode())
    for encoding in encodings:
        try:
            return data.decode(encoding), False
        except (UnicodeError, LookupError):
            continue
    return data.decode("latin-1"), True


def _parsed(text: str, name: str) -> Element:
    """Prefixes stay part of a tag, as many robots' files do not declare theirs."""
    parser, builder, depth = expat.ParserCreate(), TreeBuilder(), 0

    def refuse(reason: str) -> RobotFileError:
        return RobotFileError(f"{name}, line {parser.CurrentLineNumber}: {reason}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if tag.startswith("xacro:"):
            raise refuse(
                f"<{tag}> is unexpanded xacro. Run xacro on the file, and load its output."
            )
        if (depth := depth + 1) > DEEPEST:
            raise refuse(f"elements are nested more than {DEEPEST} deep.")
        builder.start(tag, attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    def declare(entity: str, *_: object) -> None:
        raise refuse(f"the entity {entity!r} is declared, and entities are not expanded.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.EntityDeclHandler = declare
    try:
        parser.Parse(text.rstrip("\0\x1a"), True)
    except expat.ExpatError as error:
        raise RobotFileError(f"{name} is not well-formed XML: {error}.") from None
    return builder.close()
