#include "store/wire/admin.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "store/wire/dial.h"

struct call {
    struct wire_route route;
    struct wire_stream *stream;
    struct wire_header request;
    const void *body;
    bool is_welcome;
    json_t *answer;
    char problem[WIRE_PROBLEM_BYTES];
};

static void hang_up(struct call *call)
{
    if (call->stream)
        wire_stream_close(call->stream);
    call->stream = NULL;
}

static void fail(struct call *call, const char *problem)
{
    snprintf(call->problem, sizeof(call->problem), "%s", problem);
    hang_up(call);
}

static void on_message(void *user, const struct wire_header *header, const char *body)
{
    struct call *call = user;
    if (header->type == WIRE_WELCOME && !call->is_welcome) {
        call->is_welcome = true;
        call->stream->max_body = WIRE_MAX_ANSWER;
        wire_stream_send(call->stream, call->request, call->body);
        return;
    }
    if (header->type == WIRE_ANSWER)
        call->answer = json_loadb(body, header->length, 0, NULL);
    if (header->type == WIRE_REFUSAL)
        snprintf(call->problem, sizeof(call->problem), "refused: %.*s", (int)header->length, body);
    else if (!json_is_object(call->answer))
        fail(call, wire_explain(-EPROTO));
    hang_up(call);
}

static void dial(struct call *call);

static void on_ended(void *user, int error)
{
    struct call *call = user;
    hang_up(call);
    if (!call->is_welcome && error != -EKEYREJECTED && wire_route_advance(&call->route))
        dial(call);
    else
        fail(call, wire_explain(error));
}

static void dial(struct call *call)
{
    static const struct wire_handlers handlers = {on_message, on_ended, NULL};
    struct wire_hello hello = {.role = WIRE_ADMIN};
    do
        call->stream = wire_route_dial(&call->route, hello, &handlers, call);
    while (!call->stream && wire_route_advance(&call->route));
    if (!call->stream)
        fail(call, wire_explain(-errno));
}

static void on_resolved(void *user, const char *problem)
{
    if (problem)
        fail(user, problem);
    else
        dial(user);
}

static void converse(struct call *call, uint64_t timeout_ns)
{
    uint64_t deadline = now_ns() + timeout_ns;
    wire_route_resolve(&call->route, on_resolved, call);
    while (!call->answer && !call->problem[0]) {
        if (now_ns() >= deadline)
            fail(call, wire_explain(-ETIMEDOUT));
        else
            loop_step(call->route.loop, excess_u64(deadline, now_ns()));
    }
    const char *refusal = json_string_value(json_object_get(call->answer, "error"));
    if (refusal)
        fail(call, refusal);
}

static json_t *ask(const struct wire_target *target, struct wire_header request, const void *body)
{
    struct call call = {.request = request, .body = body};
    struct loop *loop = loop_create();
    if (wire_route_open(&call.route, loop, target->uri, target->key_file, target->insecure))
        converse(&call, target->timeout_ns ? target->timeout_ns : WIRE_DEFAULT_TIMEOUT);
    wire_route_close(&call.route);
    loop_destroy(loop);
    if (!call.problem[0])
        return call.answer;
    log_error("blade %s: %s", target->uri, call.problem);
    json_decref(call.answer);
    return NULL;
}

static bool command(const struct wire_target *target, struct wire_header request, const void *body)
{
    json_t *answer = ask(target, request, body);
    bool is_done = answer != NULL;
    json_decref(answer);
    return is_done;
}

json_t *wire_admin_stat(const struct wire_target *target)
{
    return ask(target, (struct wire_header){.type = WIRE_STAT}, NULL);
}

bool wire_admin_set_capacity(const struct wire_target *target, uint64_t capacity_bytes)
{
    struct wire_header request = {.type = WIRE_SET_CAPACITY, .length = sizeof(capacity_bytes)};
    return command(target, request, &capacity_bytes);
}

bool wire_admin_forget(const struct wire_target *target, const char *host,
                       enum wire_forget_mode mode)
{
    struct wire_header request = {
        .type = WIRE_FORGET, .count = (uint16_t)mode, .length = (uint32_t)strlen(host)};
    if (strlen(host) < WIRE_NAME_BYTES)
        return command(target, request, host);
    log_error("a blade keeps only %d bytes of a host's name: give the id", WIRE_NAME_BYTES - 1);
    return false;
}
