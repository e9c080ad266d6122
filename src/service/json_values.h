/* JSON values that cannot fail to be made. */
#pragma once

#include <jansson.h>

#include "base/util.h"

/* A string of any bytes: those that are not UTF-8 become U+FFFD. */
json_t *json_text(const char *bytes);
json_t *json_format(const char *format, ...) PRINTF_LIKE(1);

/* These stop at INT64_MAX. */
json_t *json_count(uint64_t value);
void json_put_count(json_t *object, const char *name, uint64_t value);
/* 0 if it is missing or negative. */
uint64_t json_get_count(const json_t *object, const char *name);
