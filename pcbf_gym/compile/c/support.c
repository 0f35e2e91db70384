#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || \
    defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || defined(_M_FP_FAST)
#error "Safety relies on NaN, infinity and exact rounding. Compile this file without -ffast-math or -Ofast."
#endif

#include <float.h>
#include <limits.h>
#include <math.h>
#include <stddef.h>
#include <string.h>

#if DBL_MANT_DIG != 53 || INT_MAX < 2147483647
#error "This file needs a double of 64 bits, and an int of at least 32."
#endif

/* A fused multiply-add would round otherwise than the filter does in Python. GCC ignores the standard pragma. */
#if defined(__clang__)
#pragma STDC FP_CONTRACT OFF
#elif defined(__GNUC__)
#pragma GCC optimize("fp-contract=off")
#endif

/* Marks a loop whose rounds do not depend on each other, so that several may run at once. */
#if defined(__GNUC__) && !defined(__clang__)
#define SIDE_BY_SIDE _Pragma("GCC ivdep")
#else
#define SIDE_BY_SIDE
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
    return a != a ? b : b < a ? b : a;
}

static double greatest(double a, double b) /* fmax, without the call */
{
    return a != a ? b : b > a ? b : a;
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

static void repeat(void *target, size_t size, const void *pattern, size_t period)
{
    for (size_t done = 0; done < size; done += period) {
        memcpy((char *)target + done, pattern, size - done < period ? size - done : period);
    }
}
