/* UTF-8 text for a terminal. */
#pragma once

#include <stdio.h>

#include "base/util.h"

/* Call once, before the others. */
void text_setup(void);
/* Controls, direction marks and invalid bytes become \n, \x1b or \u202e. The caller frees it. */
char *text_escape(const char *text);
/* Prints one line, escaped. */
void text_print_line(FILE *out, const char *format, ...) PRINTF_LIKE(2);

/* These take escaped text, and count terminal columns. */
size_t text_width(const char *text);
/* Marks the cut with '~'. */
void text_shorten(char *text, size_t width);
