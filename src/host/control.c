#include "host/control.h"

#include <string.h>

#include "base/log.h"
#include "base/page.h"
#include "base/units.h"
#include "host/admission.h"
#include "host/balance.h"
#include "host/report.h"
#include "proto/control.h"

static void answer(struct caller *caller, const char *error)
{
    control_answer(caller->watch.fd,
                   error ? json_pack("{so}", "error", json_text(error)) : json_object());
    caller_close(caller);
}

static const char *set_local(struct host *host, json_int_t bytes)
{
    if (bytes < (json_int_t)HOST_MIN_LOCAL)
        return "the local budget must be at least 1M; did you leave out the unit?";
    if ((uint64_t)bytes < admission_promised_bytes(host))
        return "that is less than the --min of the running guests adds up to";
    host->limit_pages = (uint64_t)bytes / PAGE_BYTES;
    log_info("the local budget is now %s", format_size((uint64_t)bytes).text);
    balance_now(host);
    return NULL;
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
    else if (strcmp(operation, "set") == 0)
        answer(caller,
               set_local(host, json_integer_value(json_object_get(request, "local_bytes"))));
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
        control_answer(caller->watch.fd, report_host(caller->host));
        caller_close(caller);
    } else {
        change(caller, operation, request);
    }
    json_decref(request);
}
