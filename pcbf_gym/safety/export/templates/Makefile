# $mark Exporting again replaces this file, unless you delete this line.
#
# For every shield in this folder, `make` builds the example and the self-test, and `make test` runs the latter.
# For another target, set CC, CFLAGS and LDFLAGS, and RUN to the command that runs a program there.

CFLAGS ?= -std=c99 -O2 -Wall -Wextra -pedantic -Werror
SHIELDS := $$(patsubst %_selftest.c,%,$$(wildcard *_selftest.c))

.PHONY: all test
.SECONDARY:

all: $$(SHIELDS:=_example) $$(SHIELDS:=_selftest)

test: $$(SHIELDS:=_selftest)
	for program in $$^; do $$(RUN) ./$$$$program || exit 1; done

$$(SHIELDS:=.o): %.o: %.c %.h
	$$(CC) $$(CFLAGS) -c $$< -o $$@

$$(SHIELDS:=_example): %_example: %_example.c %.o
	$$(CC) $$(CFLAGS) $$(LDFLAGS) $$^ -lm -o $$@

$$(SHIELDS:=_selftest): %_selftest: %_selftest.c %.o
	$$(CC) $$(CFLAGS) $$(LDFLAGS) $$^ -lm -o $$@
