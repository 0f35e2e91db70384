/* $mark Exporting again replaces this file. */

/*
$title
 * It changes a proposed action as little as safety allows, and steers back from unsafe states.
 *
 *     static ${name}_t s;
 *     ${name}_reset(&s);
 *     ... and at every step:
[parameters] *     int status = ${name}_filter(&s, x, u, p, safe_u);
[no parameters] *     int status = ${name}_filter(&s, x, u, NULL, safe_u);
 *
 * STATES AND INPUTS
$plant
 *
 * WHAT IS PROMISED
 * After the status ${NAME}_SAFE, no later state breaks a constraint, whatever is proposed, if:
$assumptions
 * A safe proposal passes bit for bit. Otherwise the action is the nearest safe one that the search finds,
[no discrete] * rounded to float32. Whatever the status, it is finite and within its bounds.
[discrete] * and whatever the status, it is one of the allowed inputs.
 *
 * HOW FAR THAT IS PROVED
$standing
 *
 * WHAT IT NEEDS
 * - RAM: $state_bytes bytes for each ${name}_t. Make it static, not a local. No other data changes.
 * - Constants: $constant_bytes bytes, beside the code.
 * - Stack: ${NAME}_STACK_BYTES, an estimate from the locals along the deepest chain of calls.
 * - C99, libm, memcpy, memmove and memset, and a double of 64 bits that rounds to nearest. It refuses
 *   -ffast-math. It does not allocate, recurse, or do input or output.
 * - Time: every loop has a fixed cap, but a correction takes many times as long as a proposal that passes,
 *   and a recovery far longer still. Measure it on the target, where ${name}_selftest.c must pass first.
 */

#ifndef ${name}_H_INCLUDED
#define ${name}_H_INCLUDED

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_STATE_DIM $state_dim
#define ${NAME}_INPUT_DIM $input_dim
#define ${NAME}_PARAMETER_DIM $parameter_dim
#define ${NAME}_FORECAST_ROWS $forecast_rows
[discrete]#define ${NAME}_ACTION_COUNT $action_count
#define ${NAME}_STACK_BYTES $stack_bytes

#define ${NAME}_SAFE 0 /* a plan that keeps every constraint is certified */
#define ${NAME}_RECOVERING 1 /* the best plan found breaks some for a while, and then keeps them */
#define ${NAME}_UNRECOVERABLE 2 /* no plan was found: the action is a best effort, and nothing is promised */
#define ${NAME}_BAD_STATE (-1) /* an entry of x is NaN or infinite */
#define ${NAME}_BAD_PARAMETERS (-2) /* p is too, or is missing, or gives a polygon that is not convex */

/* All that changes. It holds no pointers, so it may be copied. One thread at a time may use it. */
typedef struct ${name}_t ${name}_t;

/* Call it before the first step, and whenever the plant starts anew. */
void ${name}_reset(${name}_t *s);

/*
 * One step, from the state x and the proposal u to the action safe_u, which may be u. Returns the status.
[no parameters] * This plant has no parameters, so p is not read.
[parameters] * p has ${NAME}_FORECAST_ROWS rows of ${NAME}_PARAMETER_DIM, one after the other. Row k holds k steps from now,
[parameters] * and the last row for ever.
 *
 * A proposal that is not finite gets a safe action.
 *
 * With a status below zero, u is ignored and the action is the stored plan's next one, with no feedback: the
 * model's prediction stands in for a bad x, and the last forecast, moved on by a row, for a bad p. Nothing is
 * promised, since errors go unseen. If no step since the reset had good data, or the prediction has overflowed,
 * the action is the input at rest:
$at_rest
 */
int ${name}_filter(${name}_t *s, const double *x, const double *u, const double *p, double *safe_u);
[discrete]
[discrete]/*
[discrete] * Sets is_safe[k] to 1 if ${name}_filter would now pass allowed input k, and else to 0, for ${NAME}_ACTION_COUNT
[discrete] * entries. Returns how many would pass, which is at least one. For a bad x or p it marks none, and returns that
[discrete] * status. It is not a step: the stored plan stays as it is.
[discrete] */
[discrete]int ${name}_safe_actions(${name}_t *s, const double *x, const double *p, int *is_safe);

/* The members are private, and differ from one export to the next. */
struct ${name}_t {
    struct {
$memory
    } memory; /* $memory_bytes bytes that last from one step to the next */
    struct {
$scratch
    } scratch;
};

#ifdef __cplusplus
}
#endif

#endif
