#include "cli/admin.h"

#include "base/log.h"
#include "proto/control.h"

const char *admin_socket(const struct admin_options *admin)
{
    return admin->host ? admin->host : SYSTEM_HOST_SOCKET;
}

json_t *admin_ask_host(const struct admin_options *admin, json_t *request, uint64_t patience_ns)
{
    char error[1024];
    json_t *answer = control_call(admin_socket(admin), request, patience_ns, error, sizeof(error));
    if (!answer)
        log_error("%s", error);
    return answer;
}

bool admin_tell_host(const struct admin_options *admin, json_t *request, uint64_t patience_ns)
{
    json_t *answer = admin_ask_host(admin, request, patience_ns);
    bool done = answer != NULL;
    json_decref(answer);
    return done;
}

struct wire_target admin_blade(const struct admin_options *admin)
{
    return (struct wire_target){admin->blade, admin->key_file, admin->insecure, ADMIN_PATIENCE};
}
