"""The XML tree of a MusicXML file, plain or zipped, within limits on its size."""

import io
import re
import zipfile
import zlib
from xml.etree.ElementTree import Element, SubElement, TreeBuilder
from xml.parsers import expat

from tfnmf.errors import InputError
from tfnmf.music.formats import is_zip

MAX_XML_BYTES = 50_000_000
MAX_TAGS = 4_000_000

_CONTAINER = "META-INF/container.xml"


def parse_musicxml(data: bytes) -> Element:
    """The root of the score, with its measures inside its parts."""
    root = _parse(_unzip(data) if is_zip(data) else data)
    if root.tag == "score-timewise":
        _make_partwise(root)
    elif root.tag != "score-partwise":
        raise InputError(f"it is XML but no MusicXML score: its root is <{root.tag[:40]}>")
    return root


def _unzip(data: bytes) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = archive.namelist()
            scores = [
                name
                for name in names
                if name.lower().endswith((".xml", ".musicxml"))
                and not name.startswith(("META-INF/", "__MACOSX/"))
            ]
            if _CONTAINER in names:
                listed = _parse(_read_member(archive, _CONTAINER)).iterfind(".//rootfile")
                paths = [entry.get("full-path", "") for entry in listed]
                scores = [path for path in paths[:1] if path in names] or scores
            if len(scores) != 1:
                raise InputError(f"it is a zip file with {len(scores)} MusicXML scores, not one")
            return _read_member(archive, scores[0])
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"it is a zip file that cannot be opened ({error})") from None


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    # zipfile bounds its output only for these two methods, which are all that MusicXML allows.
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("it is not compressed as .mxl files are; unpack it first")
    with archive.open(name) as member:
        return member.read(MAX_XML_BYTES + 1)


def _parse(data: bytes) -> Element:
    if len(data) > MAX_XML_BYTES:
        raise InputError(f"it holds more than {MAX_XML_BYTES // 10**6} MB of XML")
    if data.count(b"<") > MAX_TAGS:
        raise InputError(f"it holds more than {MAX_TAGS:,} XML tags")

    def refuse_entity(*_: object) -> None:
        raise InputError("it defines XML entities, which could expand without limit")

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.specified_attributes = True  # A DTD's defaults would be copied into every element.
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler, parser.EntityDeclHandler = builder.data, refuse_entity
    # expat reads no multi-byte encoding but Unicode's, and no blank line before the declaration.
    data = data if b"\0" in data[:4] else data.lstrip()
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']([\w-]+)", data)
    try:
        if declared:  # Legible as ASCII, it cannot be in the UTF-16 that some programs declare.
            encoding = declared[1].decode().lower()
            parser.Parse(data.decode("utf-8" if "utf" in encoding else encoding, "replace"), True)
        else:
            parser.Parse(data, True)
    except (expat.ExpatError, LookupError) as error:
        raise InputError(f"it is damaged XML ({error})") from None
    return builder.close()


def _make_partwise(root: Element) -> None:
    parts: dict[str, Element] = {}
    measures = root.findall("measure")
    root.tag, root[:] = "score-partwise", [child for child in root if child.tag != "measure"]
    for measure in measures:
        for content in measure.iterfind("part"):
            if (key := content.get("id", "")) not in parts:
                parts[key] = SubElement(root, "part", id=key)
            SubElement(parts[key], "measure", measure.attrib).extend(content)
