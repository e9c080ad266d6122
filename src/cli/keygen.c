#include <stdlib.h>

#include "cli/commands.h"
#include "net/key.h"

int command_keygen(const struct settings *settings)
{
    const struct admin_options *admin = &settings->admin;
    return key_file_create(admin->file, admin->tenant) ? EXIT_SUCCESS : EXIT_FAILURE;
}
