/* memblade-export: a program of its own, because all of it is locked in memory. */
#include <string.h>

#include "base/log.h"
#include "cli/settings.h"

int main(int argc, char **argv)
{
    static struct settings settings;
    log_set_name("memblade export");
    if (argc < 2 || strcmp(argv[1], "export") != 0)
        log_fatal("start this as 'memblade export'");
    settings_read(argv + 1, &settings);
    if (!settings.export.host)
        settings.export.host = SYSTEM_HOST_SOCKET;
    return export_main(&settings.export);
}
