/* redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE][?replicas=N&password-file=FILE] */
#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "base/file.h"
#include "base/log.h"
#include "store/redis/redis.h"

#define DEFAULT_PORT 6379
#define UTF8_MARK "\xef\xbb\xbf"

static char *percent_decode(const char *text)
{
    char *decoded = must_allocate(strlen(text) + 1, 1);
    for (char *next = decoded; *text; next++) {
        if (text[0] == '%' && isxdigit((uint8_t)text[1]) && isxdigit((uint8_t)text[2])) {
            *next = (char)strtol((char[]){text[1], text[2], '\0'}, NULL, 16);
            text += 3;
        } else {
            *next = *text++;
        }
    }
    return decoded;
}

static bool read_number(const char *text, unsigned most, unsigned *value)
{
    char *end;
    unsigned long number = strtoul(text, &end, 10);
    *value = (unsigned)number;
    return isdigit((uint8_t)*text) && !*end && number <= most;
}

/* Ends `text` at the first `mark`, and returns what followed, or NULL. */
static char *cut(char *text, char mark)
{
    char *found = strchr(text, mark);
    if (found)
        *found++ = '\0';
    return found;
}

static const char *read_password_file(const char *path, struct redis_uri *uri)
{
    char text[1024];
    if (file_read_text(path, text, sizeof(text)) <= 0)
        return "its password-file is empty, or cannot be read";
    /* Only the mark goes: any other byte may be part of the password. */
    const char *line =
        strncmp(text, UTF8_MARK, strlen(UTF8_MARK)) ? text : text + strlen(UTF8_MARK);
    if (strncmp(text, "\xff\xfe", 2) == 0 || strncmp(text, "\xfe\xff", 2) == 0)
        return "its password-file is in UTF-16; save it as UTF-8";
    free(uri->password);
    uri->password = must_format("%.*s", (int)strcspn(line, "\r\n"), line);
    return NULL;
}

static const char *read_query(char *query, struct redis_uri *uri)
{
    const char *problem = NULL;
    for (char *next; query && !problem; query = next) {
        next = cut(query, '&');
        const char *value = cut(query, '=');
        if (value && strcmp(query, "password-file") == 0)
            problem = read_password_file(value, uri);
        else if (!value || strcmp(query, "replicas") != 0)
            problem = "its only options are replicas=N and password-file=FILE";
        else if (!read_number(value, 16, &uri->least_replicas))
            problem = "replicas must be a number from 0 to 16";
    }
    return problem;
}

static void read_credentials(char *text, struct redis_uri *uri)
{
    const char *password = cut(text, ':');
    if (password && *text)
        uri->user = percent_decode(text);
    uri->password = percent_decode(password ? password : text);
}

static const char *read_address(char *text, struct redis_uri *uri)
{
    char *rest = *text == '[' ? cut(++text, ']') : text;
    if (!rest)
        return "its [ has no ]";
    const char *port = cut(rest, ':');
    unsigned number = DEFAULT_PORT;
    if (port && (!read_number(port, UINT16_MAX, &number) || number == 0))
        return "its port must be a number from 1 to 65535";
    uri->host = must_format("%s", text);
    uri->port = (int)number;
    return *text ? NULL : "it names no host; write redis://HOST:PORT";
}

const char *redis_uri_parse(const char *text, struct redis_uri *uri)
{
    *uri = (struct redis_uri){0};
    char *copy = must_format("%s", text + strlen("redis://"));
    char *address = strrchr(copy, '@');
    if (address) {
        *address++ = '\0';
        read_credentials(copy, uri);
    } else {
        address = copy;
    }
    char *query = cut(address, '?');
    const char *database = cut(address, '/');
    const char *problem = read_address(address, uri);
    if (!problem && database && *database && !read_number(database, UINT16_MAX, &uri->database))
        problem = "only a database number may follow the port";
    if (!problem)
        problem = read_query(query, uri);
    free(copy);
    return problem;
}

void redis_uri_free(struct redis_uri *uri)
{
    free(uri->host);
    free(uri->user);
    free(uri->password);
}
