/* Drawing, fitting and examining sources: twins of fitting.py and examination.py. */

#include "discs.h"

/* These have the names and values that the Python modules give them. */
#define TINT_SIGMA 0.2
#define LONGEST_MOVE 0.4
#define LARGEST_STRETCH 0.3
#define LARGEST_FADING 0.7
#define MOST_TINT 0.6
#define SETTLED_CHI2 0.2
#define SETTLED_CHANGE 2e-3
#define OVERLAP 0.05
#define NEIGHBOUR_STEPS 3
#define FAINTEST_LIGHT 0.3
#define N_SKEWS 4
#define VAGUE_SKEW 100.0

/* All that a step needs besides the pixels. */
typedef struct {
    double size[2], coefficients[6][3], scatter[3], log_odds, wide[3]; /* `ShapePrior` */
    double detail, width, smallest, largest, most_ellipticity;         /* for `stepped` */
    double sky_sigma,
        fit_radius; /* for `with_radii`; with a sigma of 0 the discs keep their size */
    const double *envelope;
    const Index *radii;
    Index n_envelope, n_radii;
} Rules;

typedef struct {
    double variance[3], significance, free_shape[3], shape_variance[3], unlike, overlap, change;
} Estimates;

typedef struct {
    double position[2], lean, skew_chi2, pull[2], cut, lost, response[2][2], guided[2];
} Examined;

typedef double Matrix[MOST_UNKNOWNS][MOST_UNKNOWNS];

typedef struct {
    Matrix matrix;
    double rhs[MOST_UNKNOWNS];
} Normal;

static inline float dot(const float *a, const float *b, int n)
{
    Vector sum = {0};
    for (int p = 0; p < n / VECTOR_SIZE; p++)
        sum += ((const Vector *)a)[p] * ((const Vector *)b)[p];
    return SUM(sum);
}

/* Twin of `normal_equations`. Four sums at a time share their loads, and hide their latency. */
static void normal_equations(const Disc *disc, int k, Normal *normal)
{
    const Vector *weight = (const Vector *)disc->plane[WEIGHT], *terms[MOST_UNKNOWNS + 4];
    for (int j = 0; j < MOST_UNKNOWNS + 4; j++)
        terms[j] = (const Vector *)disc->plane[j < k ? COLUMNS + j : RESIDUAL];
    for (int i = 0; i < k; i++)
        for (int j = i; j <= k; j += 4) {
            Vector a = {0}, b = {0}, c = {0}, d = {0};
            for (int p = 0; p < disc->n_padded / VECTOR_SIZE; p++) {
                Vector weighted = terms[i][p] * weight[p];
                a += weighted * terms[j][p], b += weighted * terms[j + 1][p];
                c += weighted * terms[j + 2][p], d += weighted * terms[j + 3][p];
            }
            const float sums[] = {SUM(a), SUM(b), SUM(c), SUM(d)};
            for (int m = 0; m < 4 && j + m <= k; m++)
                if (j + m < k)
                    normal->matrix[i][j + m] = normal->matrix[j + m][i] = sums[m];
                else
                    normal->rhs[i] = sums[m];
        }
}

/* In place, by Gauss-Jordan elimination. Returns the determinant of the matrix that was given. */
static double invert(Matrix matrix, int k)
{
    double determinant = 1;
    for (int i = 0; i < k; i++) {
        double row[MOST_UNKNOWNS], scale = 1 / matrix[i][i];
        determinant *= matrix[i][i];
        for (int j = 0; j < MOST_UNKNOWNS; j++)
            row[j] = (j == i ? 1 : matrix[i][j]) * scale;
        for (int other = 0; other < k; other++) {
            double factor = matrix[other][i];
            for (int j = 0; j < MOST_UNKNOWNS; j++)
                matrix[other][j] = (j == i ? 0 : matrix[other][j]) - factor * row[j];
        }
        memcpy(matrix[i], row, sizeof row);
    }
    return determinant;
}

/* Twin of `fitting.solve`, but for the significance and the overlap. The last `n_vague` of the `k`
   unknowns are skews. */
static void solve(const Normal *normal, int k, int n_vague, const Source *source,
                  const Rules *rules, double *step, Matrix covariance, Estimates *found)
{
    const double height2 = SQUARE(source->height) + 1 / (normal->matrix[HEIGHT][HEIGHT] + 1e-30);
    const double height = sqrt(height2);
    double rhs[MOST_UNKNOWNS], away[3];
    memset(covariance, 0, sizeof(Matrix));
    for (int i = 0; i < k; i++) {
        memcpy(covariance[i], normal->matrix[i], k * sizeof(double));
        covariance[i][i] += 1e-6 * covariance[i][i] + 1e-30, rhs[i] = normal->rhs[i];
    }
    const double x = 2 * source->position[0] / rules->size[0] - 1;
    const double y = 2 * source->position[1] / rules->size[1] - 1;
    const double terms[] = {1, x, y, x * x, x * y, y * y};
    for (int i = 0; i < 2; i++)
        covariance[POSITION + i][POSITION + i] += 1 / (4 * SQUARE(rules->detail) * height2);
    for (int i = 0; i < 3; i++) {
        away[i] = source->shape[i];
        for (int t = 0; t < 6; t++)
            away[i] -= terms[t] * rules->coefficients[t][i];
        covariance[SHAPE + i][SHAPE + i] += 1 / (SQUARE(rules->wide[i]) * height2);
        rhs[SHAPE + i] -= away[i] / (SQUARE(rules->wide[i]) * height);
    }
    for (int i = TINT; i < k - n_vague; i++) {
        covariance[i][i] += 1 / (SQUARE(TINT_SIGMA) * height2);
        rhs[i] -= source->tint[i - TINT] / (SQUARE(TINT_SIGMA) * height);
    }
    for (int i = k - n_vague; i < k; i++)
        covariance[i][i] += 1 / (VAGUE_SKEW * (SQUARE(source->height) + 1e-20));
    double diagonal[SKY];
    for (int i = 0; i < SKY; i++)
        diagonal[i] = covariance[i][i];
    invert(covariance, k);
    for (int i = 0; i < k; i++) {
        step[i] = 0;
        for (int j = 0; j < k; j++)
            step[i] += covariance[i][j] * rhs[j];
    }

    Matrix inverse;
    memset(inverse, 0, 3 * sizeof inverse[0]);
    for (int i = 0; i < 3; i++) {
        for (int j = 0; j < 3; j++)
            inverse[i][j] = covariance[SHAPE + i][SHAPE + j] / height2;
        found->free_shape[i] = away[i] + step[SHAPE + i] / height;
        found->shape_variance[i] = inverse[i][i];
        inverse[i][i] += SQUARE(rules->scatter[i]);
    }
    const double volume = sqrt(fabs(invert(inverse, 3)));
    double pull[3] = {0}, log_odds = rules->log_odds;
    log_odds -= log(rules->wide[0] * rules->wide[1] * rules->wide[2] / volume);
    for (int i = 0; i < 3; i++) {
        for (int j = 0; j < 3; j++)
            pull[i] += inverse[i][j] * found->free_shape[j];
        log_odds += pull[i] * found->free_shape[i] / 2;
    }
    found->unlike = 1 / (1 + exp(-log_odds));
    double lever[3][MOST_UNKNOWNS];
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < MOST_UNKNOWNS; j++)
            lever[i][j] = covariance[SHAPE + i][j] / height;
    for (int i = 0; i < k; i++)
        for (int m = 0; m < 3; m++) {
            double through = inverse[m][0] * lever[0][i] + inverse[m][1] * lever[1][i]
                             + inverse[m][2] * lever[2][i];
            step[i] -= (1 - found->unlike) * lever[m][i] * pull[m];
            for (int j = 0; j < MOST_UNKNOWNS; j++)
                covariance[i][j] -= (1 - found->unlike) * through * lever[m][j];
        }

    double chi2 = 0, relative = 0;
    for (int i = 0; i < SKY; i++) {
        chi2 += SQUARE(step[i]) * diagonal[i];
        relative = MAX(fabs(step[i] / height), relative);
    }
    found->change = MIN(chi2 / SETTLED_CHI2, relative / SETTLED_CHANGE);
    for (int i = 0; i < 3; i++)
        found->variance[i] = fabs(covariance[i][i]) / (i == HEIGHT ? 1 : height2);
}

/* Twin of `_significance` and `_overlap`. */
static void weigh(const Disc *disc, const Source *source, Estimates *found)
{
    float *const *plane = disc->plane, weights = 0, first = 0, second = 0, own = 0, every = 0;
#pragma omp simd reduction(+ : weights, first, second, own, every)
    for (int p = 0; p < disc->n_padded; p++) {
        float profile = plane[COLUMNS + HEIGHT][p], of_sky = 1 / plane[SKY_VARIANCE][p];
        float weighted = plane[WEIGHT][p] * fabsf(profile);
        weights += of_sky, first += of_sky * profile, second += of_sky * profile * profile;
        own += weighted * plane[OWN][p], every += weighted * plane[LIGHT][p];
    }
    double information = second - SQUARE((double)first) / (weights + 1e-30);
    double overlap = 1 - own / (fabsf(every) + 1e-30);
    found->significance = source->height * sqrt(MAX(information, 0));
    found->overlap = CLIP(overlap, 0, 1);
}

/* Twin of `stepped`. */
static void take_step(Source *source, const Scene *scene, const Rules *rules, const double *step,
                      double overlap)
{
    double *shape = source->shape, height = MAX(source->height, 1e-20);
    double longest = LONGEST_MOVE * rules->width * exp(MAX(shape[0], 0));
    double length = sqrt(SQUARE(step[POSITION]) + SQUARE(step[POSITION + 1])) / (height * longest);
    for (int i = 0; i < 3; i++)
        length = MAX(fabs(step[SHAPE + i]) / (height * LARGEST_STRETCH), length);
    length = MAX(-step[HEIGHT] / (height * LARGEST_FADING), length);
    length = MAX(1 + overlap / 2, length);

    const double per_height = 1 / (length * height),
                 edge[] = {(double)scene->width, (double)scene->height};
    source->height += step[HEIGHT] / length;
    for (int i = 0; i < 2; i++)
        source->position[i] =
            CLIP(source->position[i] + step[POSITION + i] * per_height, -1, edge[i]);
    for (int i = 0; i < 3; i++) {
        shape[i] += step[SHAPE + i] * per_height, source->sky[i] += step[SKY + i] / length;
        if (scene->is_bayer)
            source->tint[i] =
                CLIP(source->tint[i] + step[TINT + i] * per_height, -MOST_TINT, MOST_TINT);
    }
    const double narrowest = MIN(-log(rules->detail), -0.01);
    shape[0] = CLIP(shape[0], MAX(rules->smallest, narrowest / 2), rules->largest);
    const double flattest = MIN(shape[0] - narrowest, rules->most_ellipticity);
    const double excess = MAX(sqrt(SQUARE(shape[1]) + SQUARE(shape[2])) / flattest, 1);
    shape[1] /= excess, shape[2] /= excess;
}

/* Twin of `Scene.with_radii`. */
static double radius_for(const Source *source, const Rules *rules)
{
    const double *shape = source->shape;
    const double faintest = FAINTEST_LIGHT * rules->sky_sigma / MAX(source->height, 1e-30);
    Index lit = 0, rung = 0;
    while (lit < rules->n_envelope && rules->envelope[lit] > faintest)
        lit++;
    const double log_stretch = MAX(shape[0] + sqrt(SQUARE(shape[1]) + SQUARE(shape[2])), 0);
    const double of_light = lit * exp(log_stretch);
    const double of_sky = rules->fit_radius * exp(0.7 * log_stretch) + source->hole;
    while (rung < rules->n_radii - 1 && rules->radii[rung] < 0.9 * MAX(of_light, of_sky))
        rung++;
    return (double)rules->radii[rung];
}

/* Twin of `PSF.at`. `out` is (3, n). */
KERNEL void psf_at(const Table *table, const float *x, const float *y, Index n, float *out)
{
    look_up(table, n, x, y, out, out + n, out + 2 * n);
}

/* Twin of `Scene.draw`. */
KERNEL void draw(const Scene *scene, const Source *sources, Index n, double sign)
{
    Disc disc = {.radius = -1};
    for (Index i = 0; i < n; i++) {
        prefetch(scene, sources + MIN(i + 1, n - 1), 1);
        place(&disc, scene, sources + i);
        add_light(&disc, scene, (float)sign);
    }
}

/* Twin of `equations.linearise`. `out` is (planes, sources, pixels), up to the last column. */
KERNEL void equations(const Scene *scene, const Source *sources, Index n, float *out)
{
    Disc disc = {.radius = -1};
    for (Index i = 0; i < n; i++)
        for (int k = COLUMNS + linearise(&disc, scene, sources + i); k--;)
            memcpy(out + (k * n + i) * disc.n, disc.plane[k], disc.n * sizeof(float));
}

static inline int is_settled(const Estimates *found, Index n_taken)
{
    return n_taken
           && !(found->change > 1 || (found->overlap > OVERLAP && n_taken < NEIGHBOUR_STEPS));
}

/* Twin of `fitting.fit`. Each source sees the steps of all those before it, not only those of
   earlier batches. `is_done` starts as zeros. */
KERNEL void fit(const Scene *scene, const Rules *rules, Source *sources, Index n, Index n_steps,
                Flag *is_done, Estimates *found)
{
    Disc disc = {.radius = -1};
    for (Index number = 1; number <= n_steps; number++)
        for (Index i = 0, next; i < n; i = next) {
            for (next = i + 1; next < n && is_done[next];)
                next++;
            if (is_done[i])
                continue;
            prefetch(scene, sources + MIN(next, n - 1), 0);
            Normal normal;
            Matrix covariance;
            double step[MOST_UNKNOWNS];
            int k = linearise(&disc, scene, sources + i);
            normal_equations(&disc, k, &normal);
            solve(&normal, k, 0, sources + i, rules, step, covariance, found + i);
            weigh(&disc, sources + i, found + i);
            add_light(&disc, scene, -1);
            take_step(sources + i, scene, rules, step, found[i].overlap);
            if (rules->sky_sigma)
                sources[i].radius = radius_for(sources + i, rules);
            place(&disc, scene, sources + i);
            add_light(&disc, scene, 1);
            is_done[i] = (Flag)is_settled(found + i, number);
        }
}

/* Twin of `examination._skew_chi2`, from the equations with the skews as their last unknowns. */
static double skew_chi2(const Normal *normal, int k, const Source *source, const Rules *rules)
{
    Matrix covariance, spread = {{0}};
    Estimates unused;
    double step[MOST_UNKNOWNS], chi2 = 0, *skew = step + k - N_SKEWS;
    solve(normal, k, N_SKEWS, source, rules, step, covariance, &unused);
    for (int i = 0; i < N_SKEWS; i++)
        memcpy(spread[i], covariance[k - N_SKEWS + i] + k - N_SKEWS, N_SKEWS * sizeof(double));
    invert(spread, N_SKEWS);
    for (int i = 0; i < N_SKEWS; i++)
        for (int j = 0; j < N_SKEWS; j++)
            chi2 += skew[i] * spread[i][j] * skew[j];
    return chi2;
}

/* Twin of `examination._examine`. `guides` are the tables of the guide's slopes in x and y. */
KERNEL void examine(const Scene *scene, const Rules *rules, const Table *guides,
                    const Source *sources, Index n_sources, Estimates *found, Examined *out)
{
    Disc disc = {.radius = -1};
    for (Index i = 0; i < n_sources; i++, found++, out++) {
        prefetch(scene, sources + MIN(i + 1, n_sources - 1), 0);
        Source source = sources[i];
        const int k = linearise(&disc, scene, &source), n = disc.n_padded;
        float **plane = disc.plane, **column = plane + COLUMNS, cut = 0, lost = 0;
#pragma omp simd reduction(max : cut, lost)
        for (int p = 0; p < n; p++) {
            float x2 = SQUARE(plane[X][p]), y2 = SQUARE(plane[Y][p]);
            column[k][p] = x2 * plane[SLOPE_X][p], column[k + 1][p] = x2 * plane[SLOPE_Y][p];
            column[k + 2][p] = y2 * plane[SLOPE_X][p], column[k + 3][p] = y2 * plane[SLOPE_Y][p];
            float profile = p < disc.n ? column[HEIGHT][p] : 0.0f;
            cut = MAX(profile * (1 - plane[INSIDE][p]), cut);
            lost = MAX(profile * (1 - plane[IS_VALID][p]), lost);
            plane[SCRATCH][p] = plane[WEIGHT][p] * (plane[LIGHT][p] - plane[OWN][p]);
        }
        Normal normal;
        Matrix covariance;
        double step[MOST_UNKNOWNS];
        normal_equations(&disc, k + N_SKEWS, &normal);
        solve(&normal, k, 0, &source, rules, step, covariance, found);
        weigh(&disc, &source, found);
        out->lean = covariance[POSITION][POSITION + 1] / fabs(covariance[POSITION][POSITION]);
        out->skew_chi2 = skew_chi2(&normal, k + N_SKEWS, &source, rules);
        out->cut = cut, out->lost = lost;
        for (int axis = POSITION; axis < SHAPE; axis++)
            out->pull[axis - POSITION] =
                dot(column[axis], plane[SCRATCH], n) / (normal.matrix[axis][axis] + 1e-30);

        for (int axis = 0; axis < 2; axis++) {
            float *guide = plane[SPARE];
            look_up(guides + axis, n, plane[X], plane[Y], guide, plane[SLOPE_X], plane[SLOPE_Y]);
            for (int p = 0; p < n; p++)
                guide[p] *= plane[IS_VALID][p];
            for (int moved = 0; moved < 2; moved++)
                out->response[axis][moved] =
                    dot(guide, column[POSITION + moved], n) * source.height;
            out->guided[axis] = (double)dot(guide, plane[OWN], n) + dot(guide, plane[RESIDUAL], n);
        }
        take_step(&source, scene, rules, step, found->overlap);
        memcpy(out->position, source.position, sizeof out->position);
    }
}
