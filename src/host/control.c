#include "host/control.h"

#include <string.h>

#include "host/home.h"
#include "host/report.h"
#include "host/steering.h"
#include "proto/control.h"

static void reply(struct caller *caller, json_t *object)
{
    control_answer(caller->watch.fd, object);
    caller_close(caller);
}

static void answer(struct caller *caller, const char *error)
{
    reply(caller, error ? json_pack("{so}", "error", json_text(error)) : json_object());
}

static void on_drained(struct vault_drain *drain, const char *error)
{
    struct caller *caller = CONTAINER_OF(drain, struct caller, drain);
    caller->is_draining = false;
    answer(caller, error);
}

static void start_drain(struct caller *caller, const char *uri)
{
    caller->drain.done = on_drained;
    caller->drain.fits_at_home = home_would_fit_all(caller->host);
    const char *error = vault_drain(caller->host->vault, uri, &caller->drain);
    if (error) {
        answer(caller, error);
        return;
    }
    caller->is_draining = true;
    loop_stop_timer(caller->host->loop, &caller->deadline);
}

static void change(struct caller *caller, const char *operation, json_t *request)
{
    struct host *host = caller->host;
    const char *uri = json_string_value(json_object_get(request, "blade"));
    if (!caller_is_operator(caller))
        answer(caller, "only root and the host's own user may change it; use sudo");
    else if (uri && strcmp(operation, "foresee") == 0)
        reply(caller, report_loss(host, uri));
    else if (uri && strcmp(operation, "drain") == 0)
        start_drain(caller, uri);
    else if (uri && strcmp(operation, "undrain") == 0)
        answer(caller, vault_undrain(host->vault, uri));
    else if (uri && strcmp(operation, "lost") == 0)
        answer(caller, vault_declare_lost(host->vault, uri));
    else
        answer(caller, "this host does not know that request; upgrade it");
}

void control_serve(struct caller *caller, const char *text, size_t length)
{
    json_t *request = json_loadb(text, length, 0, NULL);
    const char *operation = json_string_value(json_object_get(request, "op"));
    if (!operation ||
        json_integer_value(json_object_get(request, "protocol")) != CONTROL_PROTOCOL) {
        caller->host->refused_peers++;
        answer(caller, "this host speaks control protocol 1; use the memblade that came with it");
    } else if (strcmp(operation, "stat") == 0) {
        reply(caller, report_host(caller->host));
    } else if (strcmp(operation, "set") == 0 || strcmp(operation, "steer") == 0) {
        reply(caller, steer(caller->host, request, caller->credentials.uid));
    } else {
        change(caller, operation, request);
    }
    json_decref(request);
}
