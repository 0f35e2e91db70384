/* $mark Exporting again replaces this file. */

/*
 * Replays steps that were recorded in Python, to check this compiler, its flags and its libm on the target.
 * In firmware, define ${NAME}_SELFTEST_NO_MAIN, which leaves out main and stdio, and call ${name}_selftest.
 */

#include <math.h>

#include "${name}.h"

/* In half-widths. Another libm rounds otherwise, which can end a search one round sooner or later. */
#define TOLERANCE 1e-3

static const double half_widths[${NAME}_INPUT_DIM] = $half_widths;
[parameters]static const double p[${NAME}_FORECAST_ROWS * ${NAME}_PARAMETER_DIM] = $forecast;

static const struct {
    int is_first, status;
    double x[${NAME}_STATE_DIM], u[${NAME}_INPUT_DIM], safe_u[${NAME}_INPUT_DIM];
} steps[] = {
$steps
};

#define STEP_COUNT ((int)(sizeof steps / sizeof steps[0]))

/* Returns how many steps differ from the record. Reset s afterwards. */
int ${name}_selftest(${name}_t *s);

int ${name}_selftest(${name}_t *s)
{
    int failures = 0;
    for (int k = 0; k < STEP_COUNT; ++k) {
        double safe_u[${NAME}_INPUT_DIM];
        int agrees;
        if (steps[k].is_first) ${name}_reset(s);
[parameters]        agrees = ${name}_filter(s, steps[k].x, steps[k].u, p, safe_u) == steps[k].status;
[no parameters]        agrees = ${name}_filter(s, steps[k].x, steps[k].u, NULL, safe_u) == steps[k].status;
        for (int i = 0; i < ${NAME}_INPUT_DIM; ++i) {
            agrees = agrees && fabs(safe_u[i] - steps[k].safe_u[i]) <= TOLERANCE * half_widths[i];
        }
        failures += !agrees;
    }
    return failures;
}

#ifndef ${NAME}_SELFTEST_NO_MAIN
#include <stdio.h>

int main(void)
{
    static ${name}_t s;
    int failures = ${name}_selftest(&s);
    printf("${name}: %d passed, %d failed\n", STEP_COUNT - failures, failures);
    return failures != 0;
}
#endif
