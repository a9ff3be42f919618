/* What the kernels share. Each has a NumPy twin, which has the equations and is its oracle. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef int64_t Index;
typedef uint8_t Flag;

/* A kernel is called through ctypes. Where the compiler can, it is built for several widths of
   vector, and the loader picks the one that suits the processor. */
#if defined(_WIN32)
#define KERNEL __declspec(dllexport)
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define KERNEL                                                                                     \
    __attribute__((flatten, target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define KERNEL
#endif

#if defined(_MSC_VER)
#define restrict __restrict
#define PREFETCH(address)
#else
#define PREFETCH(address) __builtin_prefetch(address, 0, 2)
#endif

/* These give the second argument if the first is NaN, so a clipped value is always a safe index. */
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define CLIP(value, low, high) MIN(MAX(value, low), high)
#define SQUARE(value) ((value) * (value))

/* Some numbers in one register, where the compiler has such a type. They may lie anywhere. */
#if defined(__GNUC__)
typedef float Vector __attribute__((vector_size(32), aligned(4), may_alias));
#define SUM(v) ((((v)[0] + (v)[4]) + ((v)[1] + (v)[5])) + (((v)[2] + (v)[6]) + ((v)[3] + (v)[7])))
#else
typedef float Vector;
#define SUM(v) (v)
#endif
#define VECTOR_SIZE ((int)(sizeof(Vector) / sizeof(float)))

typedef union {
    float value;
    int32_t bits;
} Float;

/* An integer that sorts as the number does. The same map leads back. */
static inline int32_t key_of(int32_t bits) { return bits ^ ((bits >> 31) & INT32_MAX); }

/* The value of this rank, from 0. Bisection has no branch to mispredict, as partitioning has. */
static inline float ranked(const float *values, int n, int rank, int32_t *restrict keys)
{
    for (int i = 0; i < n; i++)
        keys[i] = key_of(((Float){.value = values[i]}).bits);
    int64_t low = INT32_MIN;
    for (int64_t step = (int64_t)1 << 31; step; step >>= 1) {
        int32_t trial = (int32_t)(low + step), n_below = 0;
        for (int i = 0; i < n; i++)
            n_below += keys[i] < trial;
        low += n_below <= rank ? step : 0;
        if (n_below == rank) { /* the answer is the least of the rest */
            int32_t least = INT32_MAX;
            for (int i = 0; i < n; i++)
                least = MIN(keys[i] < trial ? INT32_MAX : keys[i], least);
            return ((Float){.bits = key_of(least)}).value;
        }
    }
    return ((Float){.bits = key_of((int32_t)low)}).value;
}
