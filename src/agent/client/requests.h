/* Requests to the host that are under way, with the guest pages they concern.
 *
 * A leaving page's only copy is in its flight's data until the host has answered, so a fault on it
 * is served from there. A page that is wanted back, discarded or unmapped just leaves the flight,
 * and whatever the host says about it is ignored. */
#pragma once

#include "agent/core/states.h"
#include "proto/channel.h"

#define LOCAL_FLIGHT CHANNEL_REQUESTS /* never sent: it holds pages that come straight back */

struct flight {
    bool active;
    enum verb verb;
    uint32_t count;
    uint64_t started_ns;
    char *data;
    struct passenger {
        uintptr_t address; /* 0 once the page has left the flight */
        uint32_t hold;     /* a new hold, which is the flight's to release until a page takes it */
    } passengers[SHARE_PAGES];
};

extern struct flight flights[CHANNEL_REQUESTS + 1];

/* An idle flight that can carry `verb`, made ready; or NULL. It is active once sent. */
struct flight *flight_prepare(enum verb verb);
struct request *flight_request(const struct flight *flight);
/* Adds a page, and notes its berth. Returns its place in the flight. */
uint32_t flight_board(struct flight *flight, uintptr_t address, struct page *page);
/* Boards an unmapped page with a copy of its bytes and a new hold. */
void flight_carry(struct flight *flight, uintptr_t address, const void *bytes, uint32_t hold);
void flight_send(struct flight *flight);
bool flight_is_answered(const struct flight *flight);
void flight_end(struct flight *flight);

/* For a leaving or fetching page. */
struct passenger *flight_passenger(const struct page *page);
/* Maps a leaving page again. False: try later. */
bool flight_return_page(uintptr_t address);
/* The same for all that are still aboard. */
bool flight_return_all(struct flight *flight);
/* Gives the flight's hold and the host's record to a page that has just become remote or shared. */
void flight_hand_over(struct flight *flight, uint32_t index, struct page *page);

bool flights_are_storing(void);
bool flights_have_answer(void);
/* Gives the memory of idle flights back to the kernel. */
void flights_trim(void);
void flights_abandon_in_child(void);
