/* Numbers as users write them. A parser returns NULL, or a phrase that says what is wrong. */
#pragma once

#include "base/util.h"

const char *parse_size(const char *text, uint64_t *bytes);                    /* 512M, 0.5GiB */
const char *parse_rate(const char *text, uint64_t *bytes_per_second);         /* 1GB/s */
const char *parse_duration(const char *text, uint64_t *ns);                   /* 4us, 1.5s, 2h */
const char *parse_percent_hundredths(const char *text, uint64_t *hundredths); /* 5, 2.5% */

struct size_text {
    char text[16];
};

/* "1.5 GiB". Use as format_size(n).text within one expression. */
struct size_text format_size(uint64_t bytes);
