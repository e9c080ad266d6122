#include <stdlib.h>

#include "base/log.h"
#include "cli/admin.h"
#include "cli/commands.h"

int command_drain(const struct settings *settings)
{
    const struct admin_options *admin = &settings->admin;
    json_t *request =
        json_pack("{ss ss}", "op", admin->undo ? "undrain" : "drain", "blade", admin->blade);
    /* A drain takes as long as it takes, so first make sure that the host answers at all. */
    if (!admin_tell_host(admin, json_pack("{ss}", "op", "stat"), ADMIN_PATIENCE)) {
        json_decref(request);
        return EXIT_FAILURE;
    }
    if (!admin_tell_host(admin, request, admin->undo ? ADMIN_PATIENCE : 0))
        return EXIT_FAILURE;
    if (admin->undo)
        log_info("%s takes pages again", admin->blade);
    else
        log_info("%s holds none of this host's pages, and gets none until --undo", admin->blade);
    return EXIT_SUCCESS;
}
