/* Requests to the host that are under way, with the guest pages they concern.
 *
 * A leaving page's only copy is in its request's data until the host has answered, so a fault on it
 * is served from there. A page that is wanted back, discarded or unmapped just leaves the request,
 * and whatever the host says about it is ignored. */
#pragma once

#include "agent/core/states.h"
#include "proto/channel.h"

struct client_request {
    bool active;
    enum verb verb;
    enum purpose purpose; /* of a fetch */
    uint32_t count;
    uint64_t started_ns;
    char *data;
    struct item {
        uintptr_t address; /* 0 once the page has left the request */
        uint32_t hold;     /* the request's to release until a page takes it */
        bool is_swept;
    } items[SHARE_PAGES];
};

extern struct client_request requests[CHANNEL_REQUESTS];

/* An idle request that can carry `verb`, made ready; or NULL. It is active once sent. */
struct client_request *request_prepare(enum verb verb);
struct request *request_in_channel(const struct client_request *request);
/* Adds a page, and notes its index. Returns its place in the request. */
uint32_t request_add(struct client_request *request, uintptr_t address, struct page *page);
/* Adds a staged or parked page, with a copy of its bytes. The request takes over its hold with
 * ITEM_UNCHANGED, and else gets a new one. */
void request_carry(struct client_request *request, uintptr_t address, const void *bytes,
                   uint32_t flags);
void request_send(struct client_request *request);
bool request_is_answered(const struct client_request *request);
void request_end(struct client_request *request);

/* For a leaving or fetching page. */
struct client_request *request_of(const struct page *page);
struct item *request_item_of(const struct page *page);
/* Gives the request's hold and the host's record to a page that has just become remote or shared.
 */
void request_hand_over(struct client_request *request, uint32_t index, struct page *page);

bool requests_are_under_way(void);
size_t requests_reading(void);
bool requests_are_storing(void);
bool requests_have_answer(void);
/* Gives the memory of idle requests back to the kernel. */
void requests_trim(void);
void requests_abandon_in_child(void);
