/* Price files: INI, where whatever is left out keeps its assumed value. */
#pragma once

#include <stdio.h>

#include "plan/model.h"

void prices_assume(struct prices *prices);
/* Logs every fault with its line, and returns false if there was one. `assumed` is set to the
 * number of settings that the file left out. */
bool prices_read(const char *path, struct prices *prices, size_t *assumed);
/* Writes a commented price file. */
void prices_write(FILE *out, const struct prices *prices);

/* A number that is not negative. Returns NULL, or a phrase that says what is wrong. */
const char *parse_amount(const char *text, double *amount);
