#include "net/uri.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/message.h"
#include "net/fabric.h"

static const char *after(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0 ? text + strlen(prefix) : NULL;
}

static bool copy_part(char *to, size_t room, const char *from, size_t length)
{
    if (length == 0 || length >= room)
        return false;
    memcpy(to, from, length);
    to[length] = '\0';
    return true;
}

static const char *parse_path(const char *path, struct wire_uri *uri)
{
    struct sockaddr_un address;
    if (!copy_part(uri->host, sizeof(address.sun_path), path, strlen(path)))
        return "the socket's path must have 1 to 107 bytes";
    return NULL;
}

static const char *parse_query(const char *query, struct wire_uri *uri)
{
    if (!*query)
        return NULL;
    if (uri->transport != WIRE_OFI)
        return "nothing may follow the port";
    const char *name = after(query, "?provider=");
    if (!name || !copy_part(uri->provider, sizeof(uri->provider), name, strlen(name)))
        return "only ?provider=NAME may follow the port";
    return NULL;
}

static const char *parse_address(const char *text, struct wire_uri *uri)
{
    bool bracketed = *text == '[';
    const char *host = text + bracketed;
    size_t length = strcspn(host, bracketed ? "]" : ":/?");
    const char *port = after(host + length, bracketed ? "]:" : ":");
    if (!port || !copy_part(uri->host, sizeof(uri->host), host, length))
        return "write HOST:PORT, with an IPv6 address in brackets";
    length = strspn(port, "0123456789");
    unsigned long number = strtoul(port, NULL, 10);
    if (!copy_part(uri->port, sizeof(uri->port), port, length) || number < 1 || number > 65535)
        return "the port must be a number from 1 to 65535";
    return parse_query(port + length, uri);
}

static const char *parse(const char *text, struct wire_uri *uri)
{
    const char *rest = after(text, "shm:");
    if (rest)
        return parse_path(rest, uri);
    uri->transport = WIRE_TCP;
    rest = after(text, "tcp://");
    if (rest)
        return parse_address(rest, uri);
    uri->transport = WIRE_OFI;
    rest = after(text, "ofi://");
    if (rest)
        return parse_address(rest, uri);
    return "use shm:SOCKET, tcp://HOST:PORT or ofi://HOST:PORT?provider=NAME";
}

bool wire_uri_parse(const char *text, struct wire_uri *uri)
{
    *uri = (struct wire_uri){.transport = WIRE_SHM};
    const char *problem = parse(text, uri);
    if (!problem && uri->transport == WIRE_OFI)
        problem = wire_fabric_check(uri->provider);
    if (problem)
        log_error("cannot use the blade address '%s': %s", text, problem);
    return !problem;
}
