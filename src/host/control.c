#include "host/control.h"

#include <string.h>

#include "base/log.h"
#include "base/page.h"
#include "base/units.h"
#include "host/admission.h"
#include "host/balance.h"
#include "host/report.h"
#include "proto/control.h"

static void answer(struct peer *peer, const char *error)
{
    control_answer(peer->watch.fd,
                   error ? json_pack("{so}", "error", json_text(error)) : json_object());
    peer_close(peer);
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
    struct peer *peer = CONTAINER_OF(drain, struct peer, drain);
    peer->is_draining = false;
    answer(peer, error);
}

static void start_drain(struct peer *peer, const char *uri)
{
    peer->drain.done = on_drained;
    const char *error = vault_drain(peer->host->vault, uri, &peer->drain);
    if (error) {
        answer(peer, error);
        return;
    }
    peer->is_draining = true;
    loop_stop_timer(peer->host->loop, &peer->deadline);
}

static void change(struct peer *peer, const char *operation, json_t *request)
{
    struct host *host = peer->host;
    const char *uri = json_string_value(json_object_get(request, "blade"));
    if (!peer_is_operator(peer))
        answer(peer, "only root and the host's own user may change it; use sudo");
    else if (strcmp(operation, "set") == 0)
        answer(peer, set_local(host, json_integer_value(json_object_get(request, "local_bytes"))));
    else if (uri && strcmp(operation, "drain") == 0)
        start_drain(peer, uri);
    else if (uri && strcmp(operation, "undrain") == 0)
        answer(peer, vault_undrain(host->vault, uri));
    else if (uri && strcmp(operation, "lost") == 0)
        answer(peer, vault_declare_lost(host->vault, uri));
    else
        answer(peer, "this host does not know that request; upgrade it");
}

void control_serve(struct peer *peer, const char *text, size_t length)
{
    json_t *request = json_loadb(text, length, 0, NULL);
    const char *operation = json_string_value(json_object_get(request, "op"));
    if (!operation ||
        json_integer_value(json_object_get(request, "protocol")) != CONTROL_PROTOCOL) {
        peer->host->refused_peers++;
        answer(peer, "this host speaks control protocol 1; use the memblade that came with it");
    } else if (strcmp(operation, "stat") == 0) {
        control_answer(peer->watch.fd, report_host(peer->host));
        peer_close(peer);
    } else {
        change(peer, operation, request);
    }
    json_decref(request);
}
