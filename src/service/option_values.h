/* Readers for the kinds of value that many commands take. */
#pragma once

#include "service/option.h"

option_reader read_text;   /* const char *, of at most `most` bytes */
option_reader read_choice; /* const char *, one of the words of a `value_name` like "lz4|none" */
option_reader read_switch; /* bool */

/* These store a uint64_t from `least` to `most`. */
option_reader read_number;
option_reader read_percent;
option_reader read_size;
option_reader read_rate;
option_reader read_duration;

option_reader read_fraction; /* double, from 0 to 1 */

/* For a reader's answer. Valid until the next call. */
const char *option_phrase(const char *format, ...) PRINTF_LIKE(1) __attribute__((returns_nonnull));
/* Whether `word` is in a list that is separated by commas or bars. */
bool option_list_has(const char *list, const char *word);
