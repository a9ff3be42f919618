/* The pixels of one source at a time: twins of scene.py, and of `equations.linearise`. */

#include "common.h"

/* These have the names and values that the Python modules give them. */
#define NEIGHBOUR_ERROR 0.03
#define OUTLIER_CHI2 25.0f
#define MODEL_TOLERANCE 0.1f

#define LANES 16 /* the arrays of a disc are padded to a multiple of this, with no weight */

/* The unknowns. Those of the tint are there only under colour filters. */
enum { HEIGHT = 0, POSITION = 1, SHAPE = 3, SKY = 6, TINT = 9, MOST_UNKNOWNS = 16 };

typedef struct {
    float value, slope_x, slope_y, unused;
} Node;

typedef struct {
    const Node *nodes;
    Index half, oversampling;
} Table;

typedef struct {
    const float *signal, *sigma;
    const Flag *valid;
    float *light;
    Index width, height, is_bayer;
    Table psf;
    double per_light, roughness, misfit;
    float *work; /* N_PLANES times the padded area of the largest disc */
} Scene;

typedef struct {
    double position[2], height, shape[3], sky[3], tint[3], hole, clutter, radius;
} Source;

/* The planes of a disc. Those up to the last column are the fields of `equations.Equations`. */
enum {
    X,
    Y,
    SLOPE_X,
    SLOPE_Y,
    TINT_FACTOR,
    INSIDE,
    RESIDUAL,
    WEIGHT,
    OWN,
    LIGHT,
    SKY_VARIANCE,
    COLUMNS,
    ACROSS = COLUMNS + MOST_UNKNOWNS,
    UP,
    VALUE,
    IS_VALID,
    SCRATCH,
    SPARE,
    N_PLANES
};

typedef struct {
    int radius, n, n_padded;
    Index column, row; /* of its middle */
    float *plane[N_PLANES];
} Disc;

static inline int half_width(int radius, int up)
{
    return (int)sqrtf((float)(radius * (radius + 1) - up * up));
}

static inline Index nearest_pixel(double place) { return (Index)rint(CLIP(place, -1e9, 1e9)); }

static void resize(Disc *disc, const Scene *scene, int radius)
{
    disc->radius = radius, disc->n = 0;
    for (int up = -radius; up <= radius; up++)
        disc->n += 2 * half_width(radius, up) + 1;
    disc->n_padded = (disc->n + LANES - 1) / LANES * LANES;
    for (int k = 0; k < N_PLANES; k++)
        disc->plane[k] = scene->work + (Index)k * disc->n_padded;
    int p = 0;
    for (int up = -radius; up <= radius; up++)
        for (int half = half_width(radius, up), across = -half; across <= half; across++, p++)
            disc->plane[ACROSS][p] = (float)across, disc->plane[UP][p] = (float)up;
    for (; p < disc->n_padded; p++)
        disc->plane[ACROSS][p] = disc->plane[UP][p] = 0;
}

/* The part of one row of a disc that is on the image. */
typedef struct {
    Index pixel;               /* its first, in the image */
    int offset, length, whole; /* from the start of the row; and the length of the whole row */
} Span;

static inline Span span_of(const Scene *scene, Index column, Index row, int radius, int up)
{
    int half = half_width(radius, up);
    Index first = MAX(column - half, 0), stop = MIN(column + half + 1, scene->width);
    if (row + up < 0 || row + up >= scene->height || stop <= first)
        return (Span){0, 0, 0, 2 * half + 1};
    return (Span){(row + up) * scene->width + first, (int)(first - column + half),
                  (int)(stop - first), 2 * half + 1};
}

/* Ask for the pixels of the next source, while this one is worked on. */
static void prefetch(const Scene *scene, const Source *source, int only_light)
{
    Index column = nearest_pixel(source->position[0]), row = nearest_pixel(source->position[1]);
    int radius = (int)source->radius;
    for (int up = -radius; up <= radius; up++) {
        Span span = span_of(scene, column, row, radius, up);
        for (int i = 0; i < span.length + 15; i += 16) {
            Index pixel = span.pixel + MAX(MIN(i, span.length - 1), 0);
            PREFETCH(scene->light + pixel);
            if (!only_light)
                PREFETCH(scene->signal + pixel), PREFETCH(scene->sigma + pixel),
                    PREFETCH(scene->valid + pixel);
        }
    }
}

/* The xx, yy and xy of the inverse stretch. */
static void unstretch(const double shape[3], float out[3])
{
    double e = sqrt(SQUARE(shape[1]) + SQUARE(shape[2])) + 1e-12, size = exp(-shape[0]);
    double grown = exp(e), even = (grown + 1 / grown) / 2;
    double odd = e < 1e-4 ? 1 : (grown - 1 / grown) / (2 * e);
    out[0] = (float)(size * (even - odd * shape[1]));
    out[1] = (float)(size * (even + odd * shape[1]));
    out[2] = (float)(-size * odd * shape[2]);
}

/* Twin of `PSF.at`. To copy whole nodes side by side is quicker than to gather each number. */
static void look_up(const Table *table, Index n, const float *restrict x, const float *restrict y,
                    float *restrict value, float *restrict slope_x, float *restrict slope_y)
{
    enum { RUN = 128 };
    const float step = (float)table->oversampling, half = (float)table->half, spacing = 1 / step;
    const int side = 2 * (int)table->half + 1;
    const Node *middle = table->nodes + side * side / 2;
    for (Index start = 0; start < n; start += RUN) {
        int index[RUN], count = (int)MIN(RUN, n - start);
        float beyond_x[RUN], beyond_y[RUN];
        Node nodes[RUN];
#pragma omp simd
        for (int p = 0; p < count; p++) {
            float i = rintf(y[start + p] * step), j = rintf(x[start + p] * step);
            i = CLIP(i, -half, half), j = CLIP(j, -half, half);
            index[p] = (int)i * side + (int)j;
            beyond_x[p] = x[start + p] - j * spacing, beyond_y[p] = y[start + p] - i * spacing;
        }
#pragma GCC unroll 8
        for (int p = 0; p < count; p++)
            nodes[p] = middle[index[p]];
#pragma omp simd
        for (int p = 0; p < count; p++) {
            float along_x = nodes[p].slope_x, along_y = nodes[p].slope_y;
            value[start + p] = nodes[p].value + along_x * beyond_x[p] + along_y * beyond_y[p];
            slope_x[start + p] = along_x, slope_y[start + p] = along_y;
        }
    }
}

static inline float chequer(Index middle, float step)
{
    return 1 - 2 * (float)(((int)middle + (int)step) & 1);
}

/* Twin of `Scene.discs` and `light_of`. The light is not yet cut at the edge of the image. */
static void place(Disc *disc, const Scene *scene, const Source *source)
{
    if (disc->radius != (int)source->radius)
        resize(disc, scene, (int)source->radius);
    disc->column = nearest_pixel(source->position[0]),
    disc->row = nearest_pixel(source->position[1]);
    float **plane = disc->plane, m[3], height = (float)source->height;
    const float start_x = (float)(disc->column - source->position[0]);
    const float start_y = (float)(disc->row - source->position[1]);
    const int n = disc->n_padded;
    unstretch(source->shape, m);
#pragma omp simd
    for (int p = 0; p < n; p++) {
        float x = start_x + plane[ACROSS][p], y = start_y + plane[UP][p];
        plane[X][p] = m[0] * x + m[2] * y, plane[Y][p] = m[2] * x + m[1] * y;
    }
    look_up(&scene->psf, n, plane[X], plane[Y], plane[VALUE], plane[SLOPE_X], plane[SLOPE_Y]);
    float tint[3];
    for (int k = 0; k < 3; k++)
        tint[k] = scene->is_bayer ? (float)source->tint[k] : 0;
#pragma omp simd
    for (int p = 0; p < n; p++) {
        float a = chequer(disc->column, plane[ACROSS][p]), b = chequer(disc->row, plane[UP][p]);
        plane[TINT_FACTOR][p] = 1 + (tint[0] * a + tint[1] * b + tint[2] * a * b);
        plane[OWN][p] = height * plane[VALUE][p] * plane[TINT_FACTOR][p];
    }
}

/* Add the light of a placed disc to the scene's, times a sign. */
static void add_light(const Disc *disc, const Scene *scene, float sign)
{
    const float *own = disc->plane[OWN];
    for (int up = -disc->radius; up <= disc->radius; up++) {
        Span span = span_of(scene, disc->column, disc->row, disc->radius, up);
        float *light = scene->light + span.pixel;
#pragma omp simd
        for (int i = 0; i < span.length; i++)
            light[i] += sign * own[span.offset + i];
        own += span.whole;
    }
}

/* Copy the disc's pixels: the signal into RESIDUAL, and the sky's sigma into SKY_VARIANCE. */
static void gather(Disc *disc, const Scene *scene)
{
    float **plane = disc->plane;
    const int copied[] = {INSIDE, IS_VALID, LIGHT, RESIDUAL, SKY_VARIANCE};
    for (int k = 0; k < 5; k++)
        memset(plane[copied[k]], 0, disc->n_padded * sizeof(float));
    for (int up = -disc->radius, p = 0; up <= disc->radius; up++) {
        Span span = span_of(scene, disc->column, disc->row, disc->radius, up);
#pragma omp simd
        for (int i = 0; i < span.length; i++) {
            int q = p + span.offset + i;
            plane[INSIDE][q] = 1, plane[LIGHT][q] = scene->light[span.pixel + i];
            plane[RESIDUAL][q] = scene->signal[span.pixel + i];
            plane[SKY_VARIANCE][q] = scene->sigma[span.pixel + i];
        }
        for (int i = 0; i < span.length; i++)
            plane[IS_VALID][p + span.offset + i] = scene->valid[span.pixel + i];
        p += span.whole;
    }
}

/* Twin of `equations.linearise`, for a source on no nebula. Returns the number of unknowns. */
static int linearise(Disc *disc, const Scene *scene, const Source *source)
{
    place(disc, scene, source);
    gather(disc, scene);
    float **plane = disc->plane, **column = plane + COLUMNS, m[3];
    const int n = disc->n_padded;
    unstretch(source->shape, m);
#pragma omp simd
    for (int p = 0; p < n; p++) {
        float tint = plane[TINT_FACTOR][p], x = plane[X][p], y = plane[Y][p];
        float slope_x = -tint * plane[SLOPE_X][p], slope_y = -tint * plane[SLOPE_Y][p];
        column[HEIGHT][p] = plane[VALUE][p] * tint;
        column[POSITION][p] = m[0] * slope_x + m[2] * slope_y;
        column[POSITION + 1][p] = m[2] * slope_x + m[1] * slope_y;
        column[SHAPE][p] = x * slope_x + y * slope_y;
        column[SHAPE + 1][p] = x * slope_x - y * slope_y;
        column[SHAPE + 2][p] = x * slope_y + y * slope_x;
        column[SKY][p] = 1, column[SKY + 1][p] = plane[ACROSS][p],
        column[SKY + 2][p] = plane[UP][p];
    }
    if (scene->is_bayer) {
#pragma omp simd
        for (int p = 0; p < n; p++) {
            float a = chequer(disc->column, plane[ACROSS][p]), b = chequer(disc->row, plane[UP][p]);
            column[TINT][p] = a * plane[VALUE][p], column[TINT + 1][p] = b * plane[VALUE][p];
            column[TINT + 2][p] = a * b * plane[VALUE][p];
        }
    }

    const float clutter = (float)source->clutter, per_light = (float)scene->per_light;
    const float roughness2 = (float)SQUARE(scene->roughness);
    const float of_model = (float)(SQUARE(scene->misfit) * source->height);
    const float of_others = (float)MAX(scene->roughness, NEIGHBOUR_ERROR);
    const float sky[] = {(float)source->sky[0], (float)source->sky[1], (float)source->sky[2]};
#pragma omp simd
    for (int p = 0; p < n; p++) {
        float own = plane[OWN][p] * plane[INSIDE][p], all = plane[LIGHT][p], lit = MAX(all, 0.0f);
        float of_sky = SQUARE(plane[SKY_VARIANCE][p]) * clutter;
        float left =
            plane[RESIDUAL][p] - all - (sky[0] + sky[1] * plane[ACROSS][p] + sky[2] * plane[UP][p]);
        of_sky = plane[IS_VALID][p] > 0 ? of_sky : INFINITY;
        plane[OWN][p] = own, plane[SKY_VARIANCE][p] = of_sky;
        plane[RESIDUAL][p] = of_sky < INFINITY ? left : 0.0f;
        plane[SCRATCH][p] = of_sky + lit * (per_light + roughness2 * lit) + of_model * fabsf(own)
                            + SQUARE(of_others * (lit - own));
    }
    for (int p = 0; p < disc->n; p++) /* the residuals of the opposite pixels */
        plane[WEIGHT][p] = plane[RESIDUAL][disc->n - 1 - p];
    memset(plane[WEIGHT] + disc->n, 0, (n - disc->n) * sizeof(float));
#pragma omp simd
    for (int p = 0; p < n; p++) {
        float residual = plane[RESIDUAL][p], twice = 2 * plane[WEIGHT][p],
              variance = plane[SCRATCH][p];
        float low = MIN(residual, 0.0f), high = MAX(residual, 0.0f);
        float unshared = residual - CLIP(twice, low, high);
        float tolerance = variance + SQUARE(MODEL_TOLERANCE * plane[LIGHT][p]);
        float excess = SQUARE(unshared) / (OUTLIER_CHI2 * tolerance);
        excess = MIN(excess, 1e9f);
        plane[WEIGHT][p] = 1 / (1 + excess * excess) / variance;
    }
    return scene->is_bayer ? TINT + 3 : TINT;
}
