/* $mark Exporting again replaces this file, unless you delete this line. */

#include <stdio.h>

#include "${name}.h"

static ${name}_t state_of_shield;
[parameters]static const double p[${NAME}_FORECAST_ROWS * ${NAME}_PARAMETER_DIM] = $forecast;

/* Call this once a step, with the measured state and the agent's proposal. */
static void control(const double *x, const double *u)
{
    double safe_u[${NAME}_INPUT_DIM];
[parameters]    int status = ${name}_filter(&state_of_shield, x, u, p, safe_u);
[no parameters]    int status = ${name}_filter(&state_of_shield, x, u, NULL, safe_u);

    /* Here a robot would apply safe_u, whatever the status, and raise an alarm unless that is ${NAME}_SAFE. */
    printf("status %d\n", status);
    for (int i = 0; i < ${NAME}_INPUT_DIM; ++i) {
        printf("u[%d]: proposed %g, applied %g\n", i, u[i], safe_u[i]);
    }
}

int main(void)
{
    const double x[${NAME}_STATE_DIM] = $example_state;
    const double u[${NAME}_INPUT_DIM] = $example_proposal;

    ${name}_reset(&state_of_shield);
    control(x, u);
    return 0;
}
