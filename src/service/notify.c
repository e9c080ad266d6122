#include "service/notify.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "base/message.h"

void notify_ready(void)
{
    static const char ready[] = "READY=1";
    const char *address = getenv("NOTIFY_SOCKET");
    if (!address)
        return;
    int fd = unix_connect(address, SOCK_DGRAM);
    ssize_t sent = fd < 0 ? fd : message_send(fd, ready, strlen(ready), NULL, 0);
    if (sent < 0)
        log_warning("cannot report readiness on %s: %s", address, strerror((int)-sent));
    if (fd >= 0)
        close(fd);
}
