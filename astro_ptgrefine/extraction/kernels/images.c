/* Passes over whole images, which are single precision and in C order. */

#include "common.h"

#define BLOCK 64       /* pixels of a row that are summed in registers */
#define MOST_TERMS 512 /* of a kernel along one axis: its rank times its taps */

/* Twin of `boxes.clipped_levels`. `work` has room for one box. */
KERNEL void clipped_levels(const float *image, const Flag *valid, Index height, Index width,
                           Index box, Index n_clips, double sigmas, float *restrict work,
                           double *restrict out)
{
    for (Index top = 0; top < height; top += box)
        for (Index left = 0; left < width; left += box, out += 3) {
            int n = 0, across = (int)MIN(box, width - left);
            for (Index y = top; y < MIN(top + box, height); y++, n += across)
                for (int x = 0; x < across; x++) {
                    float value = image[y * width + left + x];
                    work[n + x] = valid[y * width + left + x] ? value : NAN;
                }
            double mean = 0, spread = INFINITY;
            int n_kept = -1;
            for (Index clip = 0; clip <= n_clips; clip++) {
                float low = (float)(mean - sigmas * spread), high = (float)(mean + sigmas * spread);
                double sum = 0, squares = 0;
                int count = 0;
#pragma omp simd reduction(+ : sum, squares, count)
                for (int i = 0; i < n; i++) {
                    int is_kept = (work[i] >= low) & (work[i] <= high);
                    double value = is_kept ? work[i] : 0.0f;
                    sum += value, squares += value * value, count += is_kept;
                }
                if (count == n_kept || (clip && !count))
                    break;
                n_kept = count, mean = sum / MAX(count, 1);
                spread = sqrt(MAX(squares / MAX(count, 1) - mean * mean, 0));
            }
            out[0] = mean, out[1] = spread, out[2] = n_kept;
        }
}

/* Twin of `boxes.square_noise`. `work` has room for three boxes. */
KERNEL void square_noise(const float *image, const Flag *valid, Index height, Index width,
                         Index box, Index stride, Index lag, Index shuns_stars,
                         float *restrict work, double *restrict out)
{
    float *difference = work, *sum = work + box * box;
    int32_t *keys = (int32_t *)(work + 2 * box * box);
    for (Index top = 0; top < height; top += box)
        for (Index left = 0; left < width; left += box, out += 2) {
            int n = 0, n_known = 0, across = (int)MAX(MIN(box, width - lag - left), 0);
            for (Index y = top; y < MIN(top + box, height - lag); y += stride, n += across) {
                const float *a = image + y * width + left, *c = a + lag * width;
                const Flag *has_a = valid + y * width + left, *has_c = has_a + lag * width;
#pragma omp simd reduction(+ : n_known)
                for (int x = 0; x < across; x++) {
                    int is_known = has_a[x] & has_a[x + lag] & has_c[x] & has_c[x + lag];
                    float apart = fabsf(a[x] - a[x + lag] - c[x] + c[x + lag]);
                    float together = a[x] + a[x + lag] + c[x] + c[x + lag];
                    difference[n + x] = is_known ? apart : INFINITY;
                    sum[n + x] = is_known ? together : INFINITY;
                    n_known += is_known;
                }
            }
            if (shuns_stars && n_known) {
                float middle = ranked(sum, n, n_known / 2, keys);
                n_known = 0;
                for (int i = 0; i < n; i++) {
                    n_known += sum[i] <= middle;
                    difference[i] = sum[i] <= middle ? difference[i] : INFINITY;
                }
            }
            double sigma = n_known ? ranked(difference, n, (int)(0.8 * n_known), keys) / 1.28 : 0;
            for (int clip = 0; clip < 2; clip++) {
                float limit = sigma > 0 ? (float)(3.5 * sigma) : 1e30f;
                double squares = 0;
                int count = 0;
#pragma omp simd reduction(+ : squares, count)
                for (int i = 0; i < n; i++) {
                    double value = difference[i] <= limit ? difference[i] : 0.0f;
                    squares += value * value, count += difference[i] <= limit;
                }
                sigma = sqrt(squares / MAX(count, 1));
            }
            out[0] = sigma, out[1] = n_known;
        }
}

/* Twin of `boxes.filtered_medians`. `work` has room for five boxes of samples. */
KERNEL void filtered_medians(const float *image, const float *noise, const Flag *valid,
                             Index height, Index width, Index step, Index box, double gain_up,
                             double gain_right, float *restrict work, double *restrict out)
{
    Index room = SQUARE(box / step);
    float *heights = work, *slopes = work + room;
    int32_t *keys = (int32_t *)(work + 3 * room);
    float per_up = (float)(1 / gain_up), per_right = (float)(1 / gain_right);
    for (Index top = 0; top < height - 1; top += box)
        for (Index left = 0; left < width - 1; left += box, out += 3) {
            int n = 0;
            for (Index y = top; y < MIN(top + box, height - 1); y += step)
                for (Index x = left; x < MIN(left + box, width - 1); x += step) {
                    Index here = y * width + x;
                    PREFETCH(image + here + 2 * box), PREFETCH(image + here + width + 2 * box);
                    PREFETCH(noise + here + 2 * box);
                    float weight = 1 / noise[here], value = image[here];
                    heights[n] = fabsf(value) * weight;
                    slopes[2 * n] = fabsf(image[here + width] - value) * weight * per_up;
                    slopes[2 * n + 1] = fabsf(image[here + 1] - value) * weight * per_right;
                    n += valid[here];
                }
            out[0] = n ? ranked(heights, n, n / 2, keys) : NAN;
            out[1] = n ? ranked(slopes, 2 * n, n, keys) : NAN;
            out[2] = n;
        }
}

/* Twin of `boxes.dip_power`: the sums for the rows, and those for the columns, which start at 0. */
KERNEL void dip_power(const float *image, const float *noise, Index height, Index width,
                      double deepest, float *restrict of_rows, float *restrict of_columns)
{
    for (Index y = 0; y < height; y++, image += width, noise += width) {
        float sum = 0;
#pragma omp simd reduction(+ : sum)
        for (Index x = 0; x < width; x++) {
            float score = image[x] / noise[x], dip = CLIP(score, -(float)deepest, 0.0f);
            sum += dip * dip, of_columns[x] += dip * dip;
        }
        of_rows[y] = sum;
    }
}

static inline int is_maximum(const float *here, Index width)
{
    const float *below = here - width, *above = here + width, top = *here;
    return ((top > here[-1]) & (top >= here[1]) & (top > below[0]) & (top >= above[0]))
           && ((top > below[-1]) & (top > below[1]) & (top >= above[-1]) & (top >= above[1]));
}

/* Twin of `peaks.pixels_above`. Returns the count, even if that is more than there is room for.
   `marks` is zero, and has 8 more than a row. */
KERNEL Index pixels_above(const float *image, const float *noise, Index height, Index width,
                          double sigmas, Index only_maxima, Flag *restrict marks, Index room,
                          Index *restrict out)
{
    Index count = 0;
    const float factor = (float)sigmas;
    for (Index y = only_maxima; y < height - only_maxima; y++) {
        const float *row = image + y * width, *sigma = noise + y * width;
        for (Index x = only_maxima; x < width - only_maxima; x++)
            marks[x] = row[x] > factor * sigma[x];
        for (Index start = 0; start < width; start += 8) {
            uint64_t eight;
            memcpy(&eight, marks + start, 8);
            for (Index x = start; eight && x < start + 8; x++) {
                if (count < room)
                    out[count] = y * width + x;
                count += only_maxima ? marks[x] && is_maximum(row + x, width) : marks[x];
            }
        }
    }
    return count;
}

/* `out` is the sum of some rows times their weights, over BLOCK pixels from an offset. */
static inline void weighted_sum(float *out, const float *const *rows, Index offset,
                                const float *weights, Index n_rows)
{
    for (int x = 0; x < BLOCK; x += 8 * VECTOR_SIZE) {
        Vector sums[8] = {0};
        for (Index t = 0; t < n_rows; t++) {
            const Vector *row = (const Vector *)(rows[t] + offset + x);
#pragma GCC unroll 8
            for (int i = 0; i < 8; i++)
                sums[i] += weights[t] * row[i];
        }
#pragma GCC unroll 8
        for (int i = 0; i < 8; i++)
            ((Vector *)(out + x))[i] = sums[i];
    }
}

/* Twin of `convolution.correlate`, in place. The kernel is the sum of `rank` outer products.

   `work` is zero, and has `taps + rank + 1` rows of `pitch`, which is at least `width + taps +
   BLOCK`. The first `taps` of them are a ring of the image's rows as they were. */
KERNEL void correlate(float *image, Index height, Index width, const float *along_y,
                      const float *along_x, Index rank, Index taps, Index pitch, float *work)
{
    const Index half = taps / 2;
    float *partial = work + taps * pitch, *result = partial + rank * pitch;
    const float *ring[MOST_TERMS], *shifted[MOST_TERMS];
    for (Index t = 0; t < rank * taps; t++)
        shifted[t] = partial + t / taps * pitch + t % taps;
    for (Index y = -half; y < height; y++) {
        float *newest = work + (y + 2 * half) % taps * pitch;
        if (y + half < height)
            memcpy(newest, image + (y + half) * width, width * sizeof(float));
        else
            memset(newest, 0, width * sizeof(float));
        if (y < 0)
            continue;
        for (Index t = 0; t < taps; t++)
            ring[t] = work + (y + t) % taps * pitch;
        for (Index x = 0; x < width; x += BLOCK)
            for (Index r = 0; r < rank; r++)
                weighted_sum(partial + r * pitch + half + x, ring, x, along_y + r * taps, taps);
        for (Index x = 0; x < width; x += BLOCK)
            weighted_sum(result + x, shifted, x, along_x, rank * taps);
        memcpy(image + y * width, result, width * sizeof(float));
    }
}
