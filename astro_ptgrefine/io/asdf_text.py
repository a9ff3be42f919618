"""Editing the YAML of an ASDF file, with its binary blocks copied as they are.

To load and save the file would need every package that wrote a part of it, and would pack its
arrays anew. The layout is that of the ASDF Standard, "Low-level file layout".
"""

import io
import re
import struct
from collections.abc import Sequence
from typing import Any, BinaryIO

from ..wcs.skyframes import UNREFINED_FRAME
from .raw_fits import CHUNK, UnreadableFileError

MAGIC = b"#ASDF"
_INDEX = re.compile(rb"(#ASDF BLOCK INDEX\r?\n%YAML 1.1\s+---)([-\s\d\[\],]*\.\.\.\s*)\Z")
_LONGEST_INDEX = 1 << 20
_SOURCE = re.compile(rb"core/ndarray-[\d.]+>?\s+\{?source: (\d+)")
_BLOCK_MAGIC = b"\xd3BLK"
_BLOCK_START = struct.Struct(">4sHI4sQ")  # the magic, header size, flags, compression and length
_UNFINISHED = "it is cut short, or ends in zeros as an unfinished download does. Fetch it again."


class AsdfText:
    """The tree of an ASDF file as YAML nodes. Paths are keys from ``roman``, or from the top."""

    def __init__(self, stream: BinaryIO) -> None:
        import yaml

        text = _read_text(stream)
        self._stream, self._length = stream, len(text)
        start = text.find(b"%YAML")
        self._comments = text[:start]
        try:
            self._top = _compose(text[start:])
        except yaml.YAMLError:
            self._top = None
        if not isinstance(self._top, yaml.MappingNode):
            raise UnreadableFileError("its ASDF tree is damaged. Fetch it again.")
        self._root = _child(self._top, "roman") or self._top
        self.has_gwcs = b"gwcs/wcs-" in text

    def node(self, *path: str) -> Any:
        node = self._root
        for key in path:
            node = _child(node, key)
        return node

    def get(self, *path: str) -> Any:
        """A plain value, or None."""
        import yaml

        node = self.node(*path)
        return node and yaml.constructor.SafeConstructor().construct_document(node)

    def put(self, *path: str, value: Any) -> None:
        """Set a plain value in a mapping that exists. None takes it out."""
        import yaml

        if (parent := self.node(*path[:-1])) is None:
            return
        represent = yaml.representer.SafeRepresenter(sort_keys=False).represent_data
        keys = [key.value for key, _ in parent.value]
        at = keys.index(path[-1]) if path[-1] in keys else len(keys)
        parent.value[at : at + 1] = (
            [] if value is None else [(represent(path[-1]), represent(value))]
        )

    def set_own_steps(self, wcs: Any) -> bool:
        """Give ``meta.wcs`` the refining steps of ``wcs``, or none. Returns whether it had any."""
        if (steps := self.node("meta", "wcs", "steps")) is None:
            return False
        kept = [step for step in steps.value if not _is_ours(step)]
        had_any = len(kept) < len(steps.value)
        ours = [
            s for s in getattr(wcs, "pipeline", ()) if re.fullmatch(UNREFINED_FRAME, s.frame_name)
        ]
        steps.value = [*kept[:-1], *self._nodes(ours), kept[-1]]
        return had_any

    def _nodes(self, steps: Sequence[Any]) -> list[Any]:
        if not steps:
            return []
        import asdf

        standard = re.search(rb"#ASDF_STANDARD (\S+)", self._comments)
        file = asdf.AsdfFile({"steps": list(steps)}, version=standard and standard[1].decode())
        file.write_to(buffer := io.BytesIO(), all_array_storage="inline")
        buffer.seek(0)
        return list(AsdfText(buffer).node("steps").value)

    def write(self, output: BinaryIO) -> None:
        import yaml

        head = self._comments + yaml.serialize(
            self._top,
            Dumper=getattr(yaml, "CSafeDumper", yaml.SafeDumper),
            explicit_start=True,
            explicit_end=True,
            version=(1, 1),
            tags={"!": "tag:stsci.edu:asdf/"},
            allow_unicode=True,
            encoding="utf-8",
        )
        output.write(head)
        left = self._stream.seek(0, io.SEEK_END) - self._stream.seek(self._length)
        while left > _LONGEST_INDEX:
            left -= output.write(self._stream.read(min(CHUNK, left - _LONGEST_INDEX)))
        tail, shift = self._stream.read(), len(head) - self._length
        if index := _INDEX.search(tail):  # it gives the place of each block in the file
            places = re.sub(rb"\d+", lambda place: b"%d" % (int(place[0]) + shift), index[2])
            tail = tail[: index.end(1)] + places
        output.write(tail)


def check_whole(stream: BinaryIO) -> None:
    """Raise `UnreadableFileError` if the file lacks a block, or the end of its last one."""
    n_blocks = 1 + max(map(int, _SOURCE.findall(_read_text(stream))), default=-1)
    place, length = stream.tell(), stream.seek(0, io.SEEK_END)
    stream.seek(place)
    place += max(stream.read(_LONGEST_INDEX).find(_BLOCK_MAGIC), 0)  # after any padding
    for _ in range(n_blocks):
        stream.seek(place)
        start = stream.read(_BLOCK_START.size).ljust(_BLOCK_START.size)
        magic, header_size, _, _, allocated = _BLOCK_START.unpack(start)
        place += len(magic) + 2 + header_size + allocated
        if magic != _BLOCK_MAGIC or place > length:
            raise UnreadableFileError(_UNFINISHED)
    stream.seek(place)
    if n_blocks and stream.read(1) == b"\0":  # where the index of the blocks would be
        raise UnreadableFileError(_UNFINISHED)


def _read_text(stream: BinaryIO) -> bytes:
    """The comments at the top, and the YAML."""
    lines = [stream.readline(_LONGEST_INDEX)]
    if not lines[0].startswith(MAGIC):
        raise UnreadableFileError("its ASDF tree is damaged. Fetch it again.")
    for line in stream:
        lines.append(line)
        if line.rstrip(b"\r\n") == b"...":
            return b"".join(lines)
    raise UnreadableFileError(_UNFINISHED)


def _compose(text: bytes) -> Any:
    import yaml

    return yaml.compose(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def _child(node: Any, key: str) -> Any:
    pairs = node.value if getattr(node, "id", "") == "mapping" else ()
    return next((value for name, value in pairs if name.value == key), None)


def _is_ours(step: Any) -> bool:
    name = _child(_child(step, "frame"), "name")
    return name is not None and re.fullmatch(UNREFINED_FRAME, name.value) is not None
