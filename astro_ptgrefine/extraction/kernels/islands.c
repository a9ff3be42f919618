/* Twin of shores.py: the island round one peak, and the sums that give its shape. */

#include "common.h"

/* These have the names and values that shores.py gives them. */
#define LEVEL (1.0f / 3)
#define LEVEL_VARIANCE 0.33
#define FIRST_RADIUS 7
#define LAST_RADIUS 112

typedef struct {
    const float *smooth, *signal;
    const Flag *valid;
    Flag *claimed;
    Index width;
} Images;

typedef struct {
    Index top, left, height, width;
} Box;

/* The fields of `shores.Sums`. */
typedef struct {
    double peak, centre[2], window[2][2], weight, mean[2], moments[2][2];
    double area, shore, extent, height, rise, scatter;
} Sums;

static float ranked_rim(const Images *images, Box box, int share)
{
    float rim[4 * (2 * LAST_RADIUS + 1)];
    int32_t keys[4 * (2 * LAST_RADIUS + 1)];
    const float *corner = images->smooth + box.top * images->width + box.left;
    int n = 0;
    for (Index x = 0; x < box.width; x++)
        rim[n++] = corner[x], rim[n++] = corner[(box.height - 1) * images->width + x];
    for (Index y = 0; y < box.height; y++)
        rim[n++] = corner[y * images->width], rim[n++] = corner[y * images->width + box.width - 1];
    return ranked(rim, n, n / share, keys);
}

/* Lists the pixels of the box, over the level, that are joined to the first of `queue`. Returns
   their number. `is_in` has the shape of the box. */
static int flood(const Images *images, Box box, float level, Flag *is_in, int32_t *queue)
{
    int n = 1;
    memset(is_in, 0, box.height * box.width);
    is_in[queue[0]] = 1;
    for (int k = 0; k < n; k++) {
        Index row = queue[k] / box.width, column = queue[k] % box.width;
        for (Index y = MAX(row - 1, 0); y < MIN(row + 2, box.height); y++)
            for (Index x = MAX(column - 1, 0); x < MIN(column + 2, box.width); x++)
                if (!is_in[y * box.width + x]
                    && images->smooth[(box.top + y) * images->width + box.left + x] > level)
                    is_in[queue[n++] = (int32_t)(y * box.width + x)] = 1;
    }
    return n;
}

static void add_moments(double moments[2][2], double weight, double x, double y)
{
    moments[0][0] += weight * x * x, moments[1][1] += weight * y * y;
    moments[1][0] = moments[0][1] += weight * x * y;
}

static void sum_island(const Images *images, Box box, float sky, const Flag *is_in,
                       const int32_t *queue, int n, Sums *out)
{
    const Index corner = box.top * images->width + box.left;
    double total = 0, centre[2] = {0}, second[2][2] = {{0}};
    out->height = -INFINITY;
    for (int k = 0; k < n; k++) {
        Index y = queue[k] / box.width, x = queue[k] % box.width,
              pixel = corner + y * images->width + x;
        double weight = images->smooth[pixel] - sky - LEVEL * out->rise;
        total += weight, centre[0] += weight * x, centre[1] += weight * y;
        add_moments(second, weight, (double)x, (double)y);
        out->height =
            MAX((images->valid[pixel] ? images->signal : images->smooth)[pixel] - sky, out->height);
        out->shore += 4 - is_in[queue[k] - 1] - is_in[queue[k] + 1] - is_in[queue[k] - box.width]
                      - is_in[queue[k] + box.width];
    }
    centre[0] /= total, centre[1] /= total;
    for (int k = 0; k < n; k++)
        out->extent = MAX(hypot(queue[k] % box.width - centre[0], queue[k] / box.width - centre[1]),
                          out->extent);
    for (int i = 0; i < 2; i++)
        for (int j = 0; j < 2; j++)
            out->window[i][j] =
                (second[i][j] / total - centre[i] * centre[j]) / LEVEL_VARIANCE + 0.4 * (i == j);

    const double xx = out->window[0][0], yy = out->window[1][1], xy = out->window[0][1];
    for (Index y = 0; y < box.height; y++)
        for (Index x = 0; x < box.width; x++) {
            Index pixel = corner + y * images->width + x;
            double dx = x - centre[0], dy = y - centre[1];
            double distance2 =
                (yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / (xx * yy - xy * xy);
            double weight = ((images->valid[pixel] ? images->signal : images->smooth)[pixel] - sky)
                            * exp(-distance2 / 2);
            out->weight += weight, out->mean[0] += weight * dx, out->mean[1] += weight * dy;
            add_moments(out->moments, weight, dx, dy);
        }
    out->centre[0] = centre[0] + box.left, out->centre[1] = centre[1] + box.top, out->area = n;
}

/* Whether the peak's island is lone and whole. `out` starts as zeros. */
static int survey(const Images *images, Index height, Index row, Index column, int32_t *queue,
                  Flag *is_in, Sums *out)
{
    for (Index radius = FIRST_RADIUS; radius <= LAST_RADIUS; radius *= 2) {
        Box box = {MAX(row - radius, 0), MAX(column - radius, 0), 0, 0};
        box.height = MIN(row + radius + 1, height) - box.top;
        box.width = MIN(column + radius + 1, images->width) - box.left;
        const float sky = ranked_rim(images, box, 2);
        const float rise = images->smooth[row * images->width + column] - sky;
        if (!(rise > 0))
            return 0;
        queue[0] = (int32_t)((row - box.top) * box.width + column - box.left);
        int n = flood(images, box, sky + LEVEL * rise, is_in, queue), n_valid = 0, is_lone = 1,
            fits = 1;
        for (int k = 0; k < n; k++) {
            Index y = box.top + queue[k] / box.width, x = box.left + queue[k] % box.width;
            fits &= MAX(MAX(y - row, row - y), MAX(x - column, column - x)) <= 0.6 * radius;
        }
        if (!fits)
            continue;
        for (int k = 0; k < n; k++) {
            Index y = queue[k] / box.width, x = queue[k] % box.width;
            Index pixel = (box.top + y) * images->width + box.left + x;
            is_lone &= !images->claimed[pixel] && images->smooth[pixel] - sky < 1.5f * rise;
            is_lone &= y > 0 && x > 0 && y + 1 < box.height && x + 1 < box.width;
            images->claimed[pixel] = 1, n_valid += images->valid[pixel];
        }
        if (!is_lone || !images->valid[row * images->width + column] || n_valid < 0.9 * n)
            return 0;
        out->rise = rise, out->scatter = sky - ranked_rim(images, box, 6);
        sum_island(images, box, sky, is_in, queue, n, out);
        return 1;
    }
    return 0;
}

/* Tries up to `most` of the peaks, which are flat indices. Returns the number of rows of `out` that
   it has filled. `queue` and `is_in` have room for the largest stamp. */
KERNEL Index survey_islands(const float *smooth, const float *signal, const Flag *valid,
                            Flag *claimed, Index height, Index width, const Index *peaks,
                            Index n_peaks, Index most, int32_t *queue, Flag *is_in, Sums *out)
{
    const Images images = {smooth, signal, valid, claimed, width};
    Index count = 0;
    for (Index k = 0, n_tried = 0; k < n_peaks && n_tried < most; k++)
        if (!claimed[peaks[k]]) {
            n_tried++;
            if (survey(&images, height, peaks[k] / width, peaks[k] % width, queue, is_in,
                       out + count))
                out[count++].peak = (double)k;
        }
    return count;
}
