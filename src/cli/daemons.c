#include "cli/commands.h"

int command_host(const struct settings *settings)
{
    return host_main(&settings->host);
}

int command_blade(const struct settings *settings)
{
    return blade_main(&settings->blade);
}
