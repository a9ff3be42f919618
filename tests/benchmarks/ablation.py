"""Switch off each heuristic of the engine or the extractor, and check that its test then fails.

A heuristic that no test needs is to be deleted. The work is done on a copy of the repository.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SEEDS = 6  # some faults show only in some skies
PATIENCE = 120  # seconds: without some heuristics a test never ends

# For each file, from engine/: a name, the text to replace, what replaces it, and a pytest -k.
SWITCHES = {
    "../extraction/blemishes.py": [
        ("flanks", "= 0.45, 3.0", "= -9, 3.0", "cosmic_rays_that_outnumber"),
        ("sharp pixels", "_MOST_SHARPNESS = 0.35", "_MOST_SHARPNESS = 0", "hot_pixels_that_leak"),
        ("flags on stars", "_ON_A_STAR = 1.5", "_ON_A_STAR = 1e9", "hst_cosmic"),
        ("edges of holes", "_STEEPEST = 100", "_STEEPEST = 1", "from_their_wings"),
    ],
    "../extraction/clutter.py": [
        ("nebulae", "= 1.75, 2.0", "= 1e9, 2.0", "a_nebula_is_fitted"),
        ("wide boxes", "_STEPS_IN_RADIUS = 2.4", "_STEPS_IN_RADIUS = 99", "one_long_trail"),
    ],
    "../extraction/detection.py": [
        ("ridges", "_RIDGE_SHARE = 0.35", "_RIDGE_SHARE = 99", "satellite"),
        ("spikes", "_SPIKE_SHARE = 100, 0.3", "_SPIKE_SHARE = 100, 1e9", "knot_on_a_spike"),
        ("sidelobes", "_SIDELOBE_MARGIN = 2", "_SIDELOBE_MARGIN = 0", "sidelobes_of"),
    ],
    "../extraction/doubles.py": [
        ("grids are not doubles", "has_third.mean() > _LEAST_SHARE", "False", "regular_grid_of_eq"),
    ],
    "../extraction/errors.py": [
        ("pairs", "_FULL_PAIR = 0.4, 0.35", "_FULL_PAIR = 0, 0.35", "companion or crowded_field"),
        ("stars that were hit", "+ was_hit *", "+ 0 *", "cosmic_rays_that_outnumber"),
    ],
    "../extraction/islands.py": [
        ("sharp stars", "= 50, 30, 0.7", "= 50, 30, 9", "crowd_of_sharp"),
        ("knots are no PSF", "_SURE_CONTRAST = 25", "_SURE_CONTRAST = 0", "nebula_with_no"),
        ("narrowest wins", "_DISTINCT = 0.15", "_DISTINCT = 9", "large_galaxy or galaxies_that"),
    ],
    "../extraction/measure.py": [
        ("sure stars", "_SURE_SHAPE = 0.02", "_SURE_SHAPE = 0", "just_saturate"),
    ],
    "../extraction/pieces.py": [
        ("pieces", "_REACH = 6", "_REACH = 0", "tails_of_a_coma"),
        ("pieces touch", "step / 2) > _SHARE", "step / 2) > -99", "rings_and_trails"),
    ],
    "../extraction/spline.py": [
        ("odd part", "_ODD_WITNESSES = 3.5", "_ODD_WITNESSES = 1e9", "lopsided_stars"),
    ],
    "candidate.py": [
        ("cycles", "_CYCLE_CHANGE = 1.0", "_CYCLE_CHANGE = 0", "come_and_go"),
    ],
    "checks.py": [
        ("input WCS", 'context.is_first("input WCS")', "False", "header_that_explains"),
        (
            "general model",
            'context.is_first("general model")',
            "False",
            "only_on_a_patch or few_stars_gets or camera_lens",
        ),
        ("stars found alone", "if len(alone.state.matches) >", "if 0 >", "find_alone"),
        ("one odd frame", 'context.is_first("own")', "False", "one_oblong"),
        ("odd chips alone", "if chips.can_compare(", "if True or chips.can_compare(", "fall_apart"),
        (
            "radial competes",
            "_STARS_PER_COEFFICIENT = 5",
            "_STARS_PER_COEFFICIENT = 0",
            "empty_corner",
        ),
    ],
    "conclusion.py": [
        ("stars in a line", "_THINNEST = 0.03", "_THINNEST = 0", "in_a_line"),
    ],
    "hot_pixels.py": [
        ("flutter", "_flutter(survey, np.argsort(place)) ** 2 / 2", "0", "branches"),
        ("flutter has no gap", ">= density / 2", ">= 0", "latent"),
        ("latent images", "ECHO_RATIO * np.abs", "np.inf * np.abs", "latent"),
        ("pointing errors", " + pointing[i] + pointing[j]", "", "not_exposed"),
        ("hot by exactness", "(0.04, 0.85), 3", "(1, 0.85), 3", "share_no_stars"),
        ("tables given twice", "(0.04, 0.85), 3", "(0.04, 2), 3", "given_twice"),
        ("exact repeats", "= 0.02, 0.3", "= 0.0, 0.3", "tiny_dither"),
        ("distant repeats", "same_pixel.size and len(frames) > _BLOCK", "False", "slow_drift"),
        ("middles of pixels", "= 0.15, 0.6, 12", "= 0, 0.6, 12", "hot_pixels_alone"),
    ],
    "match/association.py": [
        ("chance clumps", "= 1 / 8, 1e-3", "= 0, 1e-3", "deep_stack"),
    ],
    "match/gates.py": [
        ("chance pairs", "return probability > 0.5", "return probability > -1", "take_in_chance"),
    ],
    "match/rematch.py": [
        ("roomy gates", "GATE = 0.001, 0.01", "GATE = 0, 0.01", "roomy"),
        ("cramped gates", "GATE = 0.001, 0.01", "GATE = 0.001, np.inf", "cramped"),
        ("one motion each", "    if problem.motions.are_fitted:", "    if False:", "off_its_track"),
        ("put on the entry", "vector[is_known] = motions.ref", "_ = motions.ref", "few_field"),
    ],
    "motions.py": [
        ("shared drift", "_SHARED_DRIFT_FACTOR = 10", "_SHARED_DRIFT_FACTOR = 0", "test_motions"),
        ("unknown fellows", "* ~seen * fellows", "* 0", "test_motions"),
    ],
    "search/field.py": [
        ("copies", "_COPY_PIXELS = 2.0", "_COPY_PIXELS = 1e-6", "one_group"),
        ("stars seen again", "rank[leader] /= ", "_ = ", "many_frames_saw"),
    ],
    "search/near.py": [
        ("brightest of a few", "(problem.brightness[0] == 0)", "True", "noise_peaks"),
        (
            "default first",
            "if (problem.search_radius <= default).all():",
            "if True:",
            "wide_search",
        ),
    ],
    "search/offsets.py": [
        ("clumps count once", "_CLUMP_SIGMAS = 15", "_CLUMP_SIGMAS = 1e-9", "close_doubles"),
        ("local density", "(_NEIGHBOURS - 1) / (area", "0 / (area", "one_in_b"),
    ],
    "search/placements.py": [
        ("weak edges", "weak_part[index] >= 0", "weak_part[index] > 1e9", "centre_of_a_flip"),
    ],
    "search/quad_match.py": [
        (
            "competing transforms",
            "_COMPETING_SHARE = 0.5",
            "_COMPETING_SHARE = 9",
            "fits_two_transforms",
        ),
        ("quads on hot pixels", "_SAME_PIXEL = 0.7", "_SAME_PIXEL = 0", "hold_turned_frames"),
    ],
    "search/schedule.py": [
        ("where expected", "if np.isfinite(groups.variance).any():", "if False:", "hardly_any"),
        ("any twist first", "in (True, False):", "in (False,):", "unusual_twist"),
        (
            "large patches",
            "[(1, 1), (4, 2), (16, 16)]",
            "[(1, 1)]",
            "quarter_frame or sparse_reference",
        ),
        ("deep and tight", "_Level(1 / 16, 1 / 16, 1000, 2),", "", "faint_stars"),
        ("deep and wide", "_Level(1, 1, 300, 1),", "", "faint_stars or crowded_field"),
    ],
    "search/trials.py": [
        (
            "candidates last",
            "lexsort((candidate_probe, probes",
            "lexsort((probes.trial, probes",
            "crowd_the",
        ),
        (
            "repeats sit out",
            "same_pixel = _on_same_pixel(sky, probes.source[i], seen.source[j])",
            "same_pixel = i < 0",
            "grid_do_not",
        ),
        ("one candidate", "(is_alone | ~trials.must_be_alone)", "True", "two_candidates"),
        (
            "established stars",
            "is_tied | (sky.component_size[trials.target_component] > 1)",
            "is_tied",
            "long_series",
        ),
    ],
    "search/wide.py": [
        ("like its neighbour", "if np.isfinite(apart).any():", "if False:", "follows_its_neigh"),
        ("solved already", "if _is_reshaped(every[group])", "if False", "small_twists"),
        ("confirmed stars", "_FEWEST_CONFIRMED = 8", "_FEWEST_CONFIRMED = 1e9", "lead_the_quad"),
    ],
    "select/choose.py": [
        ("stated reference", "_FEWEST_REFERENCES = 5", "_FEWEST_REFERENCES = 1e9", "all_share"),
        ("unseen places", "_FEW_MATCHES = 3", "_FEW_MATCHES = 0", "chip_with_no_stars"),
        ("blocks together", "anew=sweep < 2", "anew=False", "half_hides"),
        ("shared scale", "if has_chips:", "if False:", "exposure_shares"),
        (
            "lone ties",
            "state = _without_lone_ties(problem, state, given)",
            "pass",
            "one_chance_pair",
        ),
    ],
    "select/detectors.py": [
        ("one bent frame", "np.arange(n) == worst", "order < size", "do_not_share"),
    ],
    "select/prior_sigmas.py": [
        ("wild polynomials", "= 2.0, 15.0", "= 2.0, 1e9", "run_wild"),
    ],
    "select/sample.py": [
        ("parted detectors", "_USUAL_SHARE = 0.95", "_USUAL_SHARE = 0", "two_distortions_gives"),
        ("odd frames", "_USUAL_SHARE = 0.95", "_USUAL_SHARE = 0.999", "odd_frame_in_a_sample"),
    ],
    "select/score_tests.py": [
        ("stretched mosaics", "if not rows.size:", "if True:", "too_large_to_try"),
    ],
    "select/unsettled.py": [
        ("unsettled terms", "if not (is_open and state.is_tied)", "if True", "cannot_show"),
    ],
    "solve/allowance.py": [
        ("whole pixels", "systematic + problem.rounding_variance", "systematic + 0", "whole_pixel"),
        ("unseen twist", "np.maximum(unseen, 0)", "0", "cannot_show"),
        (
            "displaced chips",
            "pattern + displacement_variance(problem, state)",
            "pattern",
            "slightly_out",
        ),
        (
            "floating components",
            "component_sigma *= floats",
            "component_sigma *= False & floats",
            "do_not_touch",
        ),
    ],
    "solve/anchors.py": [
        ("typical anchor", "problem.survey.settings.chooses_model", "False", "typical_scale"),
        ("good anchor", "_GOOD_SHARE = 0.8", "_GOOD_SHARE = 0", "is_a_good_frame"),
    ],
    "solve/noise.py": [
        ("few residuals", "_FEW_RESIDUALS = 6", "_FEW_RESIDUALS = 0", "few_residuals"),
        ("tiny errors", "_THINNEST = 1e-4", "_THINNEST = 0", "dirty_rows or one_tiny"),
        ("faint sources", "= 1.5, 4.0", "= 0, 4.0", "without_errors"),
        ("one component at a time", " and not is_still_growing", "", "test_noise"),
        ("measurable sizes", "measurable * np.isin", "0 * np.isin", "do_not_vanish"),
        ("noisy frames", "_NOISY_DOF = 1.5,", "_NOISY_DOF = np.inf,", "one_noisy"),
    ],
    "solve/populations.py": [
        ("several populations", "_MOST_POPULATIONS = 3", "_MOST_POPULATIONS = 1", "on_one_side"),
        ("fast stars", "_TAIL_VARIANCE = 0.03,", "_TAIL_VARIANCE = 1e-300,", "are_learned"),
        ("imagined stars", "_IMAGINED_STARS = 2", "_IMAGINED_STARS = 1e-9", "cannot_show"),
        ("head start", "= 18, 6", "= 18, 0", "marginal_population"),
    ],
    "solve/priors.py": [
        ("refitted headers", "< 2 * _MEDIAN_CHI2", "< 0", "twice"),
        ("overruled priors", "_CONFLICT_CHI2 = 16", "_CONFLICT_CHI2 = np.inf", "overrules"),
        ("too tight priors", "= 1.2, 1e-4", "= 1.2, 0", "wrong_prior or too_tight"),
        (
            "the tail",
            "in_core / (core + variance), _TAIL_SHARE *",
            "1 + 0 * in_core, 0 *",
            "in_the_tail",
        ),
        ("staying in the tail", "stays * away2", "0", "two_groups or contradict"),
        (
            "kept widening",
            "np.maximum(spread[:, pool], widening * given)",
            "(widening * given)",
            "contradict",
        ),
        ("shared offset", "= 9, 12", "= np.inf, np.inf", "shared_offset"),
        ("no drift", "0 if is_tied or priors.held.any() else TWIST", "0", "peak_of_the_marginal"),
    ],
    "solve/robust.py": [
        (
            "unchecked pairs",
            "_MOST_LEVERAGE = 0.5",
            "_MOST_LEVERAGE = 9",
            "nothing_tests",
        ),
        (
            "loosened priors",
            "if state.solution is not None and",
            "if False and",
            "quarter_frame or unusual",
        ),
        ("priors before matching", "_MATCHES_PER_TERM = 2", "_MATCHES_PER_TERM = 0", "not_bend"),
        ("all or none", ">= np.bincount(group) / 2", ">= 0", "mostly_wrong"),
    ],
    "solve/tracks.py": [
        ("unknown drift", "_MEAN_ON_SKY if is", "_RELATIVE_MEAN if is", "reference_lacks"),
    ],
    "verify/census.py": [
        (
            "unmatched regions",
            "_CONTRAST = 0.25",
            "_CONTRAST = 0",
            "no_model_fits or raises_a_warning",
        ),
        (
            "ambiguous is not missed",
            "is_missed &= ~_have_neighbours(problem, state)",
            "pass",
            "no_sign_of",
        ),
        (
            "masked parts",
            "density[_cell(other, place)] / ",
            "np.inf / ",
            "masked_corner or shallow_half",
        ),
        (
            "blind chips",
            "is_unmatched[is_blind] = True",
            "pass",
            "matches_nothing",
        ),
        ("chips wrong alike", "if state.is_tied:  #", "if False:  #", "each_other_and_not"),
        ("edges of masks", "_SURE_COUNT = 5", "_SURE_COUNT = 1e9", "masked_corner"),
        ("patches of junk", "most[:, None]", "np.inf", "seldom_a_sign"),
        ("common faults", "_COMMON_SHARE = 0.4", "_COMMON_SHARE = 9", "too_few_stars_to_show"),
    ],
    "verify/chips.py": [
        ("vague leaders", "_VAGUEST_LEADER = 3", "_VAGUEST_LEADER = np.inf", "does_not_lead"),
    ],
    "verify/comparison.py": [
        ("ghosts", "(tells & ~is_ghost)", "(tells)", "ghost"),
        ("edges of a grid", "& _within_hull(moved[k][own[k]], sides[1 - k].z)", "", "grid_is"),
        (
            "fixed sources",
            "if fixed[own] == fixed[other]:",
            "if True:",
            "beat_hot_pixels or stay_put",
        ),
        ("exact hot pixels", "np.median(chi2) < EXACT_CHI2", "False", "beat_hot_pixels"),
        ("warped answers", "= 4, 0.25", "= 4, 0", "distorted"),
    ],
    "verify/competitors.py": [
        ("other sources", "_Search(others,", "_Search(others & False,", "comet"),
        ("repeats", "among & may_repeat", "False & may_repeat", "grid_is"),
        ("ghosts hide nothing", " & ~is_ghost", "", "spikes"),
        ("loose fits", "is_apart & (", "(", "close_double"),
        (
            "stars as hot pixels",
            "~is_hot_pixel | (checked.n_shared < MANY_STARS)[side.trial]",
            "~is_hot_pixel",
            "stay_put",
        ),
    ],
    "verify/edges.py": [
        ("moving stars", "spread * span**2", "0", "test_motions"),
    ],
    "verify/rejections.py": [
        ("even competitors", "and attempt == 0", "and False", "without_the_comet"),
    ],
    "verify/status_codes.py": [
        ("unconfirmed sources", "1, share[pair]", "1, 1", "only_cosmic"),
        ("thin overlaps", "_DOUBTFUL_EDGE = 0.2", "_DOUBTFUL_EDGE = 0", "barely"),
    ],
    "verify/verification.py": [
        ("may be turned", "is_few & survey", "is_few & False & survey", "among_turned_ones"),
        ("more edges", "_MOST_EDGES_EXAMINED = 4", "_MOST_EDGES_EXAMINED = 1", "decide or doubled"),
        ("reference first", "is_deciding * len(state.matches)", "0", "outweigh_many"),
        ("priors decide", "    if not ambiguous:", "    if True:", "prior_decides or other_frames"),
        ("many stars vouch", "is_sky | ~touches", "~touches", "saturated"),
        ("few stars do not", "is_sky | ~touches", "True", "only_the_comet"),
    ],
}


def is_needed(copy, file, old, new, tests):
    """Whether one of the tests fails with the text replaced."""
    path = copy / "astro_ptgrefine" / "engine" / file
    text = path.read_text()
    assert text.count(old) == 1, f"{file} has {old!r} {text.count(old)} times"
    path.write_text(text.replace(old, new))
    seeds = {"PTGREFINE_SEEDS": str(SEEDS)}
    command = [
        sys.executable,
        "-B",
        "-m",
        "pytest",
        "-xq",
        "tests/engine",
        "tests/end_to_end",
        "tests/extraction",
        "-k",
        tests,
    ]
    try:
        done = subprocess.run(
            command, cwd=copy, env=os.environ | seeds, capture_output=True, timeout=PATIENCE
        )
        return done.returncode == 1
    except subprocess.TimeoutExpired:
        return True
    finally:
        path.write_text(text)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="of the heuristics; by default all")
    names, unneeded = parser.parse_args().names, 0
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "copy"
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "docs", "__pycache__"))
        for file, switches in SWITCHES.items():
            for name, *switch in switches:
                if name in names or not names:
                    needed = is_needed(copy, file, *switch)
                    print(f"{'needed' if needed else 'NOT NEEDED':12}{file:28}{name}", flush=True)
                    unneeded += not needed
    sys.exit(int(unneeded > 0))


if __name__ == "__main__":
    main()
