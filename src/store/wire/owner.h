/* Whether whoever listens on a `shm:` socket may be given guests' pages. */
#pragma once

#include "base/util.h"

/* `fd` is connected to `path`. Root and our own user may. Another user may only if it cannot have
 * squatted there: no folder on the way lets everybody in, or the socket has one of our groups. */
bool owner_is_trusted(int fd, const char *path);
