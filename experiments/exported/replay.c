/* Gives an exported shield steps that were recorded in Python. Each is a row of doubles: is_first, x, u, p. */

#include <stdio.h>

#include "shield.h"

enum { X = 1, U = X + SHIELD_STATE_DIM, P = U + SHIELD_INPUT_DIM };
enum { WIDTH = P + SHIELD_FORECAST_ROWS * SHIELD_PARAMETER_DIM };

int state_size(void)
{
    return (int)sizeof(shield_t);
}

/* Of one episode, with nothing else in the loop, to be timed. */
void replay_episode(shield_t *s, const double *rows, int count)
{
    double safe_u[SHIELD_INPUT_DIM];
    for (const double *row = rows; row < rows + count * WIDTH; row += WIDTH) {
        shield_filter(s, row + X, row + U, row + P, safe_u);
    }
}

#ifdef WITH_MAIN
/* Each target has its own. A reset comes between the first two, and a step between the others. */
void before_reset(shield_t *s);
void after_reset(shield_t *s);
void start_gauges(void);
void read_gauges(double *instructions, double *stack_bytes);

/* From steps.bin to answers.bin, whose rows are the status, the instructions, the stack and the action. */
int main(void)
{
    static shield_t s;
    static double row[WIDTH + 1], answer[3 + SHIELD_INPUT_DIM];
    FILE *steps = fopen("steps.bin", "rb"), *answers = fopen("answers.bin", "wb");
    if (!steps || !answers) return 1;
    while (fread(row, sizeof *row, WIDTH, steps) == WIDTH) {
        if (row[0] != 0.0) {
            before_reset(&s);
            shield_reset(&s);
            after_reset(&s);
        }
        start_gauges();
        answer[0] = shield_filter(&s, row + X, row + U, row + P, answer + 3);
        read_gauges(answer + 1, answer + 2);
        fwrite(answer, sizeof answer, 1, answers);
    }
    return fclose(answers);
}
#endif
