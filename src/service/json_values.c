#include "service/json_values.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"

#define REPLACEMENT "\xef\xbf\xbd"

/* Of the first character, or 0 if it is not UTF-8. */
static size_t character_length(const char *bytes)
{
    for (size_t length = 1; length <= strnlen(bytes, 4); length++) {
        json_t *character = json_stringn(bytes, length);
        json_decref(character);
        if (character)
            return length;
    }
    return 0;
}

json_t *json_text(const char *bytes)
{
    json_t *string = json_string(bytes);
    if (string)
        return string;
    char *text = must_allocate(strlen(bytes) + 1, strlen(REPLACEMENT));
    for (char *end = text; *bytes;) {
        size_t valid = character_length(bytes);
        end = valid ? mempcpy(end, bytes, valid) : stpcpy(end, REPLACEMENT);
        bytes += valid ? valid : 1;
    }
    string = json_string(text);
    free(text);
    return string;
}

json_t *json_format(const char *format, ...)
{
    char text[8192];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    return json_text(text);
}

json_t *json_count(uint64_t value)
{
    return json_integer((json_int_t)min_u64(value, INT64_MAX));
}

void json_put_count(json_t *object, const char *name, uint64_t value)
{
    json_object_set_new(object, name, json_count(value));
}

uint64_t json_get_count(const json_t *object, const char *name)
{
    json_int_t value = json_integer_value(json_object_get(object, name));
    return value > 0 ? (uint64_t)value : 0;
}
