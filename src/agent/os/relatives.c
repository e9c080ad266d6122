#include "agent/os/relatives.h"

#include <fcntl.h>
#include <string.h>

#include "base/page.h"
#include "base/syscall.h"

static uint64_t pages_after(const char *text, const char *label)
{
    const char *at = strstr(text, label);
    uint64_t kib = 0;
    for (at = at ? at + strcspn(at, "0123456789") : ""; *at >= '0' && *at <= '9'; at++)
        kib = kib * 10 + (uint64_t)(*at - '0');
    return KIB(kib) / PAGE_BYTES;
}

uint64_t os_pages_borne_by_relatives(uint64_t pages)
{
    char text[2048] = "";
    long fd = SYS(open, "/proc/thread-self/smaps_rollup", O_RDONLY | O_CLOEXEC);
    SYS(read, fd, text, sizeof(text) - 1);
    SYS(close, fd);
    uint64_t all = pages_after(text, "Anonymous:");
    return all ? pages * excess_u64(all, pages_after(text, "Pss_Anon:")) / all : 0;
}
