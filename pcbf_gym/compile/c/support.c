#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || \
    defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || defined(_M_FP_FAST)
#error "Safety relies on NaN, infinity and exact rounding. Compile this file without -ffast-math or -Ofast."
#endif

/* A fused multiply-add would round otherwise than the filter does in Python. */
#if defined(__clang__)
#pragma STDC FP_CONTRACT OFF
#elif defined(__GNUC__)
#pragma GCC optimize("fp-contract=off", "no-math-errno")
#if defined(__FMA__) || defined(__AVX512F__)
#pragma GCC target("no-fma", "no-fma4", "no-avx512f") /* its vectoriser fuses them all the same */
#endif
#endif

/* SIDE_BY_SIDE marks a loop whose rounds are independent. With vector units, several then run at once. */
#if !(defined(__SSE2__) || defined(__aarch64__)) || !defined(__OPTIMIZE__) || defined(__OPTIMIZE_SIZE__)
#define SIDE_BY_SIDE
#elif defined(__clang__)
#pragma clang diagnostic ignored "-Wpass-failed" /* it is only a hint */
#define SIDE_BY_SIDE _Pragma("clang loop vectorize(assume_safety)")
#else
#pragma GCC optimize("vect-cost-model=dynamic", "peel-loops", "no-trapping-math")
#pragma GCC optimize("no-tree-loop-distribute-patterns")
#define SIDE_BY_SIDE _Pragma("GCC ivdep")
#endif

#include <float.h>
#include <limits.h>
#include <math.h>
#include <stddef.h>
#include <string.h>

#if DBL_MANT_DIG != 53 || INT_MAX < 2147483647
#error "This file needs a double of 64 bits, and an int of at least 32."
#endif

/* Long sums are kept as eight partial ones on every processor, so that they are rounded alike. */
#define EACH_LANE(lane) for (int lane = 0; lane < 8; ++lane)

static double sum_of_lanes(const double *a)
{
    return ((a[0] + a[4]) + (a[2] + a[6])) + ((a[1] + a[5]) + (a[3] + a[7]));
}

static int any_lane(const double *a)
{
    EACH_LANE(lane) if (a[lane] != 0.0) return 1;
    return 0;
}

static double least(double a, double b) /* fmin, without the call */
{
    double lower = b < a ? b : a;
    return a != a ? b : lower;
}

static double greatest(double a, double b) /* fmax, without the call */
{
    double higher = b > a ? b : a;
    return a != a ? b : higher;
}

static double in_float32(double value)
{
    volatile float rounded = (float)value; /* so that no optimiser skips the rounding */
    return (double)rounded;
}

static void copy(double *target, const double *source, int count)
{
    if (count > 0) memmove(target, source, (size_t)count * sizeof *target);
}

static void copy_ints(int *target, const int *source, int count)
{
    if (count > 0) memmove(target, source, (size_t)count * sizeof *target);
}

static void repeat(void *target, size_t count, const void *pattern, size_t period, size_t size)
{
    for (size_t i = 0; i < count; ++i) {
        memcpy((char *)target + i * size, (const char *)pattern + i % period * size, size);
    }
}
