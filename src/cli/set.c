#include <stdlib.h>

#include "cli/admin.h"
#include "cli/commands.h"

static bool set_host(const struct admin_options *admin)
{
    bool done = true;
    if (admin->local_bytes) {
        json_t *request =
            json_pack("{ss sI}", "op", "set", "local_bytes", (json_int_t)admin->local_bytes);
        done = admin_tell_host(admin, request, ADMIN_PATIENCE);
    }
    if (done && admin->lost) {
        json_t *request = json_pack("{ss ss}", "op", "lost", "blade", admin->lost);
        done = admin_tell_host(admin, request, ADMIN_PATIENCE);
    }
    return done;
}

static bool set_blade(const struct admin_options *admin)
{
    struct wire_target blade = admin_blade(admin);
    if (admin->forget && !admin_forget(admin))
        return false;
    return !admin->capacity_bytes || wire_admin_set_capacity(&blade, admin->capacity_bytes);
}

int command_set(const struct settings *settings)
{
    const struct admin_options *admin = &settings->admin;
    return (admin->blade ? set_blade(admin) : set_host(admin)) ? EXIT_SUCCESS : EXIT_FAILURE;
}
