"""The public interface: what docs/api.rst lists."""

import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path

_API_PAGE = Path(__file__).resolve().parent.parent / "docs" / "api.rst"


def public_objects():
    """The functions and classes, by name."""
    modules = map(import_module, re.findall(r"automodapi:: (\S+)", _API_PAGE.read_text()))
    found = {name: getattr(module, name) for module in modules for name in module.__all__}
    return {k: v for k, v in found.items() if inspect.isfunction(v) or inspect.isclass(v)}


def own_classes(cls):
    """The class and those of its bases that this package defines."""
    return [base for base in cls.__mro__ if base.__module__.startswith("astro_ptgrefine")]


def public_methods(cls):
    """The functions behind the methods and properties, but for those that dataclasses write."""
    methods = {}
    for base in reversed(own_classes(cls)):
        for name, member in vars(base).items():
            if isinstance(member, property):
                member = member.fget
            elif isinstance(member, cached_property):
                member = member.func
            member = getattr(member, "__func__", member)
            is_public = not name.startswith("_") or name.endswith("__")
            if is_public and inspect.isfunction(member):
                is_written = Path(inspect.unwrap(member).__code__.co_filename).is_file()
                if is_written and member.__module__.startswith("astro_ptgrefine"):
                    methods[name] = member
    return methods
