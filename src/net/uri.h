#pragma once

#include "base/util.h"

enum wire_transport {
    WIRE_SHM,
    WIRE_TCP,
    WIRE_OFI
};

struct wire_uri {
    enum wire_transport transport;
    char host[256]; /* or the socket's path */
    char port[8];
    char provider[64]; /* may be empty */
};

/* Logs what is wrong and returns false. */
bool wire_uri_parse(const char *text, struct wire_uri *uri);
