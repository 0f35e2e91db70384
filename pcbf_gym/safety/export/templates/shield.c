/* $mark Exporting again replaces this file. */

/*
 * ${name}.h is the manual. The functions below are printed from those that pcbf-gym runs in Python, and have their
 * names. Each comes after those that it calls, so start reading at the end.
 */

$preamble

#include "${name}.h"

$definitions

void ${name}_reset(${name}_t *s)
{
    memset(s, 0, sizeof *s);$initialisation
}

int ${name}_filter(${name}_t *s, const double *x, const double *u, const double *p, double *safe_u)
{
[no parameters]    (void)p;
    return $filter_call;
}
[discrete]
[discrete]int ${name}_safe_actions(${name}_t *s, const double *x, const double *p, int *is_safe)
[discrete]{
[discrete]    (void)p;
[discrete]    return $safe_actions_call;
[discrete]}
