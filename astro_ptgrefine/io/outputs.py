"""Which files a run writes, under which names, and what it says when it has to stop."""

import os
import stat
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .destinations import check_free, check_not_folder, real_paths
from .images import ImageFrame

_MOST_NAMED = 20


@dataclass
class Output:
    """One input, and where it goes."""

    source: Any  # a Path, or an image in memory
    number: int  # its place among the inputs
    beside: list[Path] = field(default_factory=list)  # its files of weights and flags
    frames: list[int] = field(default_factory=list)
    path: Path = Path()
    companions: dict[Path, Path] = field(default_factory=dict)  # where each of `beside` goes

    @property
    def file(self) -> Path | None:
        return self.source if isinstance(self.source, Path) else None


def outputs_of(frames: Sequence[ImageFrame]) -> list[Output]:
    """One for each input. Those that could not be read have no ``frames``."""
    outputs: dict[Any, Output] = {}
    for index, frame in enumerate(frames):
        key = os.path.realpath(frame.source) if isinstance(frame.source, Path) else frame.exposure
        output = outputs.setdefault(
            key, Output(frame.source, frame.exposure, [*frame.files.values()])
        )
        if frame.hdu is not None:
            output.frames.append(index)
    return list(outputs.values())


def place(outputs: Sequence[Output], folder: Path | None, *, heads: bool = False) -> None:
    """Choose the paths: in ``folder``, or if that is None, where the inputs are."""
    names = [_own_name(output) for output in outputs]
    if heads:  # SWarp replaces only the last suffix
        names = [f"{Path(name).stem}.head" for name in names]
    prefixes = [""] * len(outputs) if folder is None else _prefixes(outputs, names, folder)
    taken: set[str] = set()
    for output, prefix, name in zip(outputs, prefixes, names, strict=True):
        home = output.source.parent if folder is None else folder
        output.path = home / (prefix + name)
        for source in () if heads else output.beside:
            path = home / (prefix + source.name)
            if (real := os.path.realpath(path)) not in taken:  # two images may share a mask
                output.companions[source] = path
            taken.add(real)


def check_places(
    outputs: Sequence[Output],
    other_inputs: Iterable[Any],
    overwrite: bool,
    *,
    in_place: bool = False,
) -> set[str]:
    """Refuse what would replace a file unasked. Returns the `real_paths` of all inputs."""
    pairs = [pair for o in outputs for pair in [(o.file, o.path), *o.companions.items()]]
    inputs = real_paths([*other_inputs, *(source for source, _ in pairs)])
    for source, path in pairs:
        check_not_folder(path, "Write somewhere else.")
        check_free(path, source, inputs, overwrite or (in_place and source == path))
    return inputs


def is_input(path: Path, source: Path | None) -> bool:
    return source is not None and os.path.realpath(path) == os.path.realpath(source)


def writable(path: Path, source: Path | None) -> Path:
    """The file to replace: for an input that is a link, the file that it leads to."""
    if is_input(path, source):
        path = Path(os.path.realpath(path))
    # The superuser may write anything, but the mode still tells what the owner wants.
    if path.is_file() and not (path.stat().st_mode & stat.S_IWUSR and os.access(path, os.W_OK)):
        raise ValueError(f"{path} is read-only. Write somewhere else, or allow it with chmod u+w.")
    return path


@contextmanager
def accounted(path: Path, replaced: Sequence[Path]) -> Iterator[None]:
    """If writing ``path`` stops the run, say so, and which inputs were ``replaced`` by then."""

    def account() -> str:
        if not replaced:
            return "No input was replaced"
        names = ", ".join(map(str, replaced[:_MOST_NAMED]))
        more = f" and so on, in order, up to {replaced[-1]}" * (len(replaced) > _MOST_NAMED)
        return f"These inputs were already replaced, and no others: {names}{more}"

    try:
        yield
    except OSError as error:
        reason = f"{error.strerror or error}, so it was not written. {account()}"
        raise OSError(error.errno, reason, str(path)) from error
    except (KeyboardInterrupt, MemoryError) as error:
        error.add_note(f"{account()}.")
        raise


def _own_name(output: Output) -> str:
    if output.file:
        return output.file.name
    filename = getattr(output.source, "filename", lambda: None)()
    if isinstance(filename, str):
        return Path(filename).name.removesuffix(".fz").removesuffix(".zip")
    return f"image_{output.number}.fits"


def _prefixes(outputs: Sequence[Output], names: list[str], folder: Path) -> list[str]:
    """What tells equal names apart. Letter case is ignored, as some file systems ignore it.

    An input that lies in the folder keeps its name, so that it is replaced and not left stale.
    """
    prefixes = [""] * len(outputs)
    folders = [list(Path(os.path.normpath(o.file)).parts[1:-1]) if o.file else [] for o in outputs]
    at_home = [is_input(folder / name, o.file) for o, name in zip(outputs, names, strict=True)]
    while True:
        whole = [(prefix + name).casefold() for prefix, name in zip(prefixes, names, strict=True)]
        counts = Counter(whole)
        shared = [i for i, name in enumerate(whole) if counts[name] > 1 and not at_home[i]]
        if not shared:
            return prefixes
        for i in shared:
            prefixes[i] = f"{folders[i].pop() if folders[i] else outputs[i].number}_{prefixes[i]}"
