"""The statistics of a run: QAlogfile.txt, the verbose output and the warnings."""

from collections.abc import Iterator

import numpy as np

from ..core.arrays import Mask
from ..core.segments import total
from ..core.sphere import Array, norm
from .keywords import Keywords
from .shifts import Shifts
from .solution import Solution

QA_FILE = "QAlogfile.txt"

_POOR_CHI2 = 25  # a match, on average; 2 is expected
_IMAGES_NAMED = 10


def correlation_line(solution: Solution) -> str:
    count = int(solution.refined.sum())
    return (
        "pointingrefine_source_correlation: Number of images initially found correlated with "
        f"another image={count} ({100 * count / len(solution.images):.1f}% of total)"
    )


def qa_log(solution: Solution, keywords: list[Keywords]) -> Iterator[str]:
    yield "N.B. Image numbers below refer to order in input list."
    yield ""
    for i in np.flatnonzero(~solution.refined):
        name = solution.images[i].name
        yield f"Image {i + 1} ({name}) is not correlated with any other, and was not refined."
    yield correlation_line(solution)
    yield (
        "pointingrefine_compute_matrix: Fraction of non-zero elements in coefficient matrix "
        f"(measures the degree to which all images mutually overlap) = {_fill(solution):.1f}%"
    )
    yield ""
    yield (
        "Average source-match separations (in reference frame pixels) before and after refinement:"
    )
    absolute = solution.pairs.is_absolute
    yield from _fit_lines(solution, "Rel", "frame-to-frame", ~absolute)
    if solution.parameters.is_absolute:
        yield from _fit_lines(solution, "Abs", "frame-to-absolute", absolute)
    yield from _fit_lines(solution, "Tot", "all", np.ones_like(absolute))
    yield from _change_lines(solution, keywords)


def _fill(solution: Solution) -> float:
    """The percentage of the normal matrix that equation 13 fills."""
    n_free = int(solution.free.sum())
    n_blocks = n_free + 2 * np.append(solution.free, False)[solution.pairs.overlaps[0]].all(1).sum()
    share = 7 / 9 if solution.n_terms == 3 else 1 / 2
    return float(100 * share * n_blocks / max(n_free, 1) ** 2)


def _fit_lines(solution: Solution, suffix: str, kind: str, chosen: Mask) -> list[str]:
    before, after = (_mean(norm(apart[chosen])) for apart in solution.separations)
    dof = max(2 * int(chosen.sum()) - solution.n_terms * int(solution.free.sum()), 0)
    return [
        f"AvgXYSepnBef{suffix} {before:.6f} ## Mean separation of {kind} matches, before",
        f"AvgXYSepnAft{suffix} {after:.6f} ## Mean separation of {kind} matches, after",
        f"ChiSquareMin{suffix} {solution.chi2[chosen].sum():.6f} ## Chi-square of {kind} matches",
        f"NumDegOfFreedom{suffix} {dof} ## Degrees of freedom of {kind} matches",
        "",
    ]


def _change_lines(solution: Solution, keywords: list[Keywords]) -> Iterator[str]:
    changes = np.array([[k["RARESID"], k["DECRESID"], 0 - k["PA_RESID"]] for k in keywords])
    yield "Following values are in units of arc-seconds."
    yield ""
    yield "Image #   Inp-Refnd RA  Inp-Refnd DEC  Inp-Refnd CROTA2  #Abs.Sources used"
    for i, (ra, dec, crota) in enumerate(changes):
        yield f"{i + 1:7d} {ra:14.6f} {dec:14.6f} {crota:17.6f} {solution.n_absolute[i]:18d}"
    yield ""
    for name, values in zip(("RA", "Dec", "CROTA2"), changes[solution.refined].T, strict=True):
        what, size = f"input minus refined {name} (arcsec)", np.abs(values)
        yield f"Ave{name}_Change {_mean(values):.6f} ## Mean of {what}"
        yield f"Ave{name}_Change_ABS {_mean(size):.6f} ## Mean size of {what}"
        yield f"Max{name}_Change {size.max(initial=0):.6f} ## Largest size of {what}"
    yield f"PrcntRefinedImages {100 * solution.refined.mean():.1f} ## Images refined (%)"
    used = _mean(solution.n_absolute[solution.refined].astype(float))
    yield f"AveNum_AbsSources {used:.2f} ## Mean number of absolute sources of a refined image"


def _mean(values: Array) -> float:
    values = values[np.isfinite(values)]
    return float(values.mean()) if values.size else 0.0


def image_pairs(solution: Solution) -> Iterator[str]:
    yield f"Reference frame: {solution.plane.description}"
    for (first, second), count in zip(*solution.pairs.overlaps, strict=True):
        other = "the absolute list" if second < 0 else f"image {second + 1}"
        yield f"Image {first + 1} is correlated with {other}: {count} matches"


def details(solution: Solution, shifts: Shifts) -> Iterator[str]:
    """What -vv prints."""
    sources, used = solution.sources, np.unique(solution.pairs.source)
    covariance = solution.plane.covariance(sources.vector[used], sources.ellipse[used])
    yield "Centroid errors of correlated sources, in reference frame pixels (image 0: absolute):"
    yield "  Image     Row     ErrX       ErrY"
    for source, (x, y) in zip(used, np.sqrt(np.einsum("nii->ni", covariance)), strict=True):
        yield f"{sources.frame[source] + 1:7d} {sources.row[source] + 1:7d} {x:10.6f} {y:10.6f}"
    yield "Unrefined pointings (CRVAL1, CRVAL2), in reference frame pixels:"
    yield "  Image        X              Y"
    for number, (x, y) in enumerate(shifts.pivot, 1):
        yield f"{number:7d} {x:14.6f} {y:14.6f}"
    yield "Matrix solver diagnostics:"
    yield "  Method = Gauss-Newton steps with a sparse Cholesky factorisation"
    yield f"  Unknowns = {solution.n_terms * solution.free.sum()}"
    yield f"  Matched pairs = {len(solution.pairs.frame)}"
    yield f"  Connected sets of images = {solution.result.frames['mosaic'].max() + 1}"
    yield f"  Chi-square = {solution.result.chi2:.6f} for {solution.result.dof} degrees of freedom"


def doubts(solution: Solution, shifts: Shifts) -> Iterator[str]:
    """What the user must be told, however quiet the run."""
    frames, n = solution.result.frames, len(solution.images)
    if not solution.refined.all():
        yield (
            f"No matches were found for {_named(~solution.refined)}, so RFNDFLAG is F there. If "
            "matches were expected, check -sr and -sd."
        )
    if solution.parameters.is_absolute:
        if (untied := np.asarray(frames["tied_to"] == "frames")).any():
            yield (
                f"No absolute source is tied to {_named(untied)}, even through other images. "
                "These were refined only relative to each other."
            )
    else:
        held = solution.refined & ~solution.free
        held &= [image.name != solution.plane.description for image in solution.images]
        if held.any():
            yield (
                "Some clusters of images share no matches with the reference image. Each was "
                f"refined relative to one of its own: {_named(held)}."
            )
    frame = solution.pairs.frame.ravel() + 1
    cost = total(frame, np.repeat(solution.chi2 - _POOR_CHI2, 2), n + 1)[1:]
    if (cost > 0).any():
        yield (
            f"The matches of {_named(cost > 0)} lie much further apart than their errors allow. "
            "Some may be false, or the errors or priors too small; check -sr, -sd and -u."
        )
    if (lost := np.isnan(shifts.pivot[:, 0]) & solution.free).any():
        yield f"The reference frame does not reach {_named(lost)}, so the tangent shifts are nan."


def _named(chosen: Mask) -> str:
    numbers = (np.flatnonzero(chosen) + 1).tolist()
    more = f" and {len(numbers) - _IMAGES_NAMED} more" if len(numbers) > _IMAGES_NAMED else ""
    return f"image{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_IMAGES_NAMED]))}{more}"
