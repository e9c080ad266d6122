#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "service/ini_file.h"
#include "service/nearest.h"

static bool read_bytes(const void *data, size_t length, struct ini_file *file)
{
    char path[32];
    int fd = memfd_create("ini", 0);
    assert_int_equal(write(fd, data, length), length);
    snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
    bool read = ini_file_read(path, file);
    close(fd);
    return read;
}

static void values_lose_quotes_and_comments_only(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"k = a b  ", "a b"},
        {"k = \"a ; b\" # note", "a ; b"},
        {"k='a'", "a"},
        {"k = a#b;c ; note", "a#b;c"},
        {"k: tcp://h:1", "tcp://h:1"},
        {"k = g=u,@x", "g=u,@x"},
        {"k = # nothing", ""},
        {"k = Größe", "Größe"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct ini_file file;
        assert_true(read_bytes(cases[i][0], strlen(cases[i][0]), &file));
        assert_int_equal(file.count, 1);
        assert_string_equal(file.entries[0].value, cases[i][1]);
        ini_file_free(&file);
    }
}

static void what_is_not_ini_is_refused(void **state)
{
    (void)state;
    static const char *const cases[] = {"word", "[open", "= 1", "k = \"open", "k = 'a' b"};
    struct ini_file file;
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_false(read_bytes(cases[i], strlen(cases[i]), &file));
    assert_false(read_bytes("key = 1\0 2", 10, &file));
    assert_false(read_bytes("\xff\xfek\0=", 5, &file));
    char long_line[10000];
    memset(long_line, '=', sizeof(long_line));
    long_line[0] = 'k';
    assert_false(read_bytes(long_line, sizeof(long_line), &file));
}

#define PICK(...) ((const char *[]){__VA_ARGS__}[rand() % COUNT_OF(((char *[]){__VA_ARGS__}))])

/* ASCII as one of the Unicode forms. Returns the length. */
static size_t encode(const char *text, unsigned char *out)
{
    size_t unit = (size_t)1 << rand() % 3;
    bool big_endian = rand() % 2;
    bool marked = unit == 4 || rand() % 2;
    size_t length = 0;
    if (marked && unit == 1)
        length = (size_t)sprintf((char *)out, "\ufeff");
    for (long i = marked && unit > 1 ? -1 : 0; i < (long)strlen(text); i++) {
        unsigned letter = i < 0 ? 0xfeff : (unsigned)text[i];
        for (size_t byte = 0; byte < unit; byte++)
            out[length++] = (unsigned char)(letter >> 8 * (big_endian ? unit - 1 - byte : byte));
    }
    return length;
}

static void every_spelling_reads_the_same(void **state)
{
    (void)state;
    srand(1);
    for (int round = 0; round < 300; round++) {
        char text[256];
        unsigned char data[4 * sizeof(text)];
        const char *end = PICK("\n", "\r\n", "\r");
        snprintf(text, sizeof(text), "%s%s%s%slocal = 8G%s%s%s%s%s%s", PICK("# a", "; b", ""), end,
                 PICK("[host]", "[HOST]", "[ Host ]"), end, end, PICK("", "  ", "\t"),
                 PICK("key-file", "KEY_FILE", "--Key-File"), PICK("=", " = ", ": "),
                 PICK("/Key", "\"/Key\"", "/Key # c"), rand() % 2 ? end : "");
        struct ini_file file;
        assert_true(read_bytes(data, encode(text, data), &file));
        assert_int_equal(file.count, 2);
        assert_string_equal(file.entries[0].value, "8G");
        assert_string_equal(file.entries[1].section, "host");
        assert_string_equal(file.entries[1].key, "key-file");
        assert_string_equal(file.entries[1].value, "/Key");
        assert_int_equal(file.entries[1].line, 4);
        ini_file_free(&file);
    }
}

static void slips_find_their_word(void **state)
{
    (void)state;
    static const char *const known[] = {"min", "max", "local", "key-file", "blade", "blade-min"};
    static const char *const cases[][2] = {
        {"lcoal", "local"}, {"key", "key-file"},       {"keyfile", "key-file"},
        {"MAX", "max"},     {"blade-mn", "blade-min"}, {"local-memory", "local"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_string_equal(nearest_word(cases[i][0], known, COUNT_OF(known)), cases[i][1]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(values_lose_quotes_and_comments_only),
        cmocka_unit_test(what_is_not_ini_is_refused),
        cmocka_unit_test(every_spelling_reads_the_same),
        cmocka_unit_test(slips_find_their_word),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
