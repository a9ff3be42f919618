"""The keyword options that the main functions share, declared once.

`refine_pointing` documents them.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Literal, ParamSpec, TypedDict, TypeVar, get_args

import astropy.units as u

from ..core.tasks import Executor
from .kinds import Labels, ObserverLike, TableLike, TimeLike

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class MatchOptions(TypedDict, total=False):
    fit: Literal["auto", "rigid", "shift", "similarity", "affine"]
    distortion: int | None
    groups: Labels | None
    detectors: Labels | None
    search_radius: u.Quantity | None
    pointing_sigma: u.Quantity | None
    twist_sigma: u.Quantity | None
    obstime: TimeLike | None
    observer: ObserverLike | None
    origin: int | None
    columns: dict[str, str] | None
    reference_columns: dict[str, str] | None
    reference_only: bool
    brightest: int | None
    flux_tolerance: float | None
    executor: Executor | None
    progress: bool


class RefineOptions(MatchOptions, total=False):
    anchor: int | Sequence[int] | None
    matches: TableLike | None
    robust: bool


# Every other option is None unless it is given.
_DEFAULTS: RefineOptions = {
    "fit": "auto",
    "reference_only": False,
    "robust": True,
    "progress": True,
}


def with_defaults(given: Mapping[str, object]) -> RefineOptions:
    """Every option, so that each can be looked up by its name."""
    return dict.fromkeys(RefineOptions.__annotations__) | _DEFAULTS | dict(given)  # type: ignore[return-value]


def spelt_out(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make ``**options: Unpack[SomeOptions]`` act as if each keyword stood in the signature.

    ``help``, the docs and tab completion then list them, and an unknown one is a `TypeError`.
    """
    signature = inspect.signature(function)
    *named, options = signature.parameters.values()
    kinds = get_args(options.annotation)[0].__annotations__
    named += [
        options.replace(
            name=name, kind=options.KEYWORD_ONLY, default=_DEFAULTS.get(name), annotation=kind
        )
        for name, kind in kinds.items()
    ]
    signature = signature.replace(parameters=named)

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if unknown := [name for name in kwargs if name not in signature.parameters]:
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument {unknown[0]!r}"
            )
        return function(*args, **kwargs)

    checked.__annotations__ = {p.name: p.annotation for p in named} | {
        "return": signature.return_annotation
    }
    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked
