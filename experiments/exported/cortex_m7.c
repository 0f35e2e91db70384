/* Start-up and gauges for QEMU's mps2-an500, a Cortex-M7 board. Input and output go by semihosting. */

#include <stdint.h>
#include <stdlib.h>

#include "shield.h"

#define CPACR (*(volatile uint32_t *)0xE000ED88)
#define TIMER ((volatile uint32_t *)0x40000000) /* control, value and reload; it counts down at 25 MHz */
#define INSTRUCTIONS_A_TICK 1.25 /* with -icount shift=5, an instruction takes 32 ns */
#define PAINT 0xA5A5A5A5u

extern uint32_t __stack_limit[], __stack[], __bss_start__[], __bss_end__[];
void initialise_monitor_handles(void);
int main(void);

/* The emulator has loaded the initialised data. */
static void reset(void)
{
    CPACR |= 0xFu << 20; /* the floating-point unit */
    __asm__ volatile("dsb\n isb");
    for (uint32_t *word = __bss_start__; word < __bss_end__; ++word) *word = 0;
    initialise_monitor_handles();
    exit(main());
}

void _fini(void) {} /* for exit */

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*reset)(void);
} vectors = {__stack, reset};

static uint32_t *stack_pointer(void)
{
    uint32_t *pointer;
    __asm__ volatile("mov %0, sp" : "=r"(pointer));
    return pointer;
}

void before_reset(shield_t *s) { (void)s; }
void after_reset(shield_t *s) { (void)s; }

void start_gauges(void)
{
    for (volatile uint32_t *word = __stack_limit; word < stack_pointer(); ++word) *word = PAINT;
    TIMER[2] = TIMER[1] = UINT32_MAX;
    TIMER[0] = 1;
}

void read_gauges(double *instructions, double *stack_bytes)
{
    uint32_t ticks = UINT32_MAX - TIMER[1], *word = __stack_limit;
    while (*word == PAINT) ++word;
    *instructions = ticks * INSTRUCTIONS_A_TICK;
    *stack_bytes = 4.0 * (__stack - word);
}
