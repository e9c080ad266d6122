#include "service/text.h"

#include <locale.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

#include "base/log.h"

void text_setup(void)
{
    /* Names are UTF-8 whatever the locale. If this one is missing, they are shown escaped. */
    setlocale(LC_CTYPE, "C.UTF-8");
}

/* Returns its length in bytes. An invalid byte gives a `letter` of 0. */
static size_t next_letter(const char *text, wchar_t *letter)
{
    mbstate_t state = {0};
    size_t length = mbrtowc(letter, text, strnlen(text, MB_CUR_MAX), &state);
    if (length <= MB_CUR_MAX)
        return length;
    *letter = 0;
    return 1;
}

static bool changes_direction(wchar_t letter)
{
    return letter == 0x061c || letter == 0x200e || letter == 0x200f ||
           (letter >= 0x2028 && letter <= 0x202e) || (letter >= 0x2066 && letter <= 0x2069);
}

char *text_escape(const char *text)
{
    char *escaped = must_allocate(4 * strlen(text) + 1, 1);
    char *to = escaped;
    while (*text) {
        wchar_t letter;
        size_t length = next_letter(text, &letter);
        if (letter == '\n' || letter == '\t')
            to += sprintf(to, "\\%c", letter == '\n' ? 'n' : 't');
        else if (letter != 0 && wcwidth(letter) >= 0 && !changes_direction(letter))
            to = mempcpy(to, text, length);
        else if (length == 1)
            to += sprintf(to, "\\x%02x", (unsigned char)*text);
        else
            to += sprintf(to, "\\u%04x", (unsigned)letter);
        text += length;
    }
    return escaped;
}

void text_print_line(FILE *out, const char *format, ...)
{
    char line[2048];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line, sizeof(line), format, arguments);
    va_end(arguments);
    char *escaped = text_escape(line);
    fprintf(out, "%s\n", escaped);
    free(escaped);
}

/* How many bytes of `text` fit in `*width` columns. Sets `*width` to the columns that they take. */
static size_t fit(const char *text, size_t *width)
{
    size_t taken = 0;
    size_t end = 0;
    while (text[end]) {
        wchar_t letter;
        size_t length = next_letter(text + end, &letter);
        size_t columns = wcwidth(letter) > 0 ? (size_t)wcwidth(letter) : 0;
        if (taken + columns > *width)
            break;
        taken += columns;
        end += length;
    }
    *width = taken;
    return end;
}

size_t text_width(const char *text)
{
    size_t width = SIZE_MAX;
    fit(text, &width);
    return width;
}

void text_shorten(char *text, size_t width)
{
    if (text_width(text) <= width)
        return;
    width = excess_u64(width, 1);
    memcpy(text + fit(text, &width), "~", 2);
}
