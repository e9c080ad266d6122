/* The host's side of remote memory: which blades hold which pages, and keeping it so.
 *
 * A page put here becomes a deposit. The vault spreads and mirrors deposits, verifies and repairs
 * them, drains blades, spills, and runs the embedded blade. Its tables live in the host's state
 * folder and survive `kill -9` at any instruction. Callbacks come from the loop, never from
 * inside the call that asked for them.
 */
#pragma once

#include <jansson.h>

#include "store/store.h"

#define VAULT_BATCH_PAGES STORE_BATCH_PAGES
#define VAULT_MAX_NAMED_BLADES 16

struct vault;

/* These mean what the host's options of the same names do. */
struct vault_options {
    const char *listen;
    const char *blades[VAULT_MAX_NAMED_BLADES];
    size_t blade_count;
    uint64_t copies;
    const char *spill;
    const char *key_file;
    bool insecure;
    const char *host_name;
    uint64_t blade_min_bytes;
    uint64_t blade_max_bytes;
    uint64_t blade_weight;
    uint64_t blade_timeout_ns;
    char **embedded_blade_arguments;
    bool is_private;
    bool no_priority;
};

struct vault_page {
    void *data;        /* put: source; get: destination. Valid until `done`. */
    uint64_t checksum; /* put: given */
    uint64_t tag;      /* put: given, and repeated to take_back() */
    uint32_t deposit;  /* put: see vault_put(); get: given */
    bool lost;         /* get: no copy is left, and the operator has said so */
};

struct vault_request {
    uint64_t group; /* not 0 */
    bool dedup;
    uint32_t count;
    struct vault_page pages[VAULT_BATCH_PAGES];
    uint64_t arrived; /* get: a bit for each page that is verified, and may be read before `done` */
    void (*done)(struct vault_request *request);
    void *task; /* the vault's own */
};

struct vault_owner {
    /* A blade wants room back and no other store has any. True if the owner now keeps the page
     * in local memory; it will then drop the deposit, perhaps before it returns. */
    bool (*take_back)(struct vault_owner *owner, uint64_t tag, uint32_t deposit, const void *page);
};

/* Where a guest can read a deposit by itself. `arena` is 0 if nowhere. An arena's number is never
 * used again for another blade, or another incarnation of it, while the state folder lasts. */
struct vault_place {
    uint32_t arena;
    uint64_t place;
};

/* Opens or creates its files in `state_dir`. Logs and returns NULL if the options cannot work. */
struct vault *vault_open(struct loop *loop, const struct vault_options *options,
                         const char *state_dir, struct vault_owner *owner);
/* After opening: name each deposit still in use, then let the vault drop the others. */
bool vault_adopt(struct vault *vault, uint32_t deposit);
void vault_finish_recovery(struct vault *vault);
/* Completes no callback. With `last`, no guest is left: it finishes its drops, for a few seconds
 * at most, and stops the embedded blade; it returns true if its files are no longer needed.
 * Otherwise the embedded blade's pages remain for the next host. */
bool vault_close(struct vault *vault, bool last);

/* Done once every copy is acknowledged, or within about a second if no store can take a page.
 * Each page's `deposit` is then the result, or 0 if nothing had room.
 *
 * Before the put it is 0, or a deposit that is known to have these very bytes. That one is kept,
 * and nothing is written, if its copies are sound and their blades show, after this call, that they
 * still have the host's pages. Otherwise the result is another, and the caller drops the old. */
void vault_put(struct vault *vault, struct vault_request *request);
/* Done once every page is verified or lost, however long that takes. */
void vault_get(struct vault *vault, struct vault_request *request);
/* Ends a get at once, with no callback and no further write to its pages. */
void vault_cancel_get(struct vault *vault, struct vault_request *request);
/* The deposit must not be part of an unfinished get. Cheap: drops are sent in batches. */
void vault_drop(struct vault *vault, uint32_t deposit);

struct vault_place vault_place(const struct vault *vault, uint32_t deposit);
/* A read-only descriptor that stays the vault's, or -1. */
int vault_arena(struct vault *vault, uint32_t arena, uint64_t group);
/* True while blades have room to keep their copy of a page that is also local. */
bool vault_has_plenty(const struct vault *vault);
/* Whether some store is down, starting or silent, so that a refused page may yet find room. */
bool vault_awaits_a_store(const struct vault *vault);
/* Allocates and touches now what this many deposits and steady traffic need, and keeps it: for a
 * host that serves swap. 0 ends that. */
void vault_reserve(struct vault *vault, uint64_t deposits);

struct vault_drain {
    void (*done)(struct vault_drain *drain, const char *error); /* NULL: the blade is empty */
    bool fits_at_home; /* pages that no other store has room for may go to take_back() */
    void *waiter;      /* the vault's own */
};

/* These return NULL, or a refusal for people. A drained blade gets no pages until undrained. */
const char *vault_drain(struct vault *vault, const char *uri, struct vault_drain *drain);
void vault_stop_waiting(struct vault *vault, struct vault_drain *drain);
const char *vault_undrain(struct vault *vault, const char *uri);
const char *vault_declare_lost(struct vault *vault, const char *uri);

struct vault_loss {
    uint64_t dead;      /* the vault's own */
    uint64_t answering; /* likewise */
};

/* What vault_declare_lost() would refuse, or else do. It changes nothing. */
const char *vault_foresee_loss(struct vault *vault, const char *uri, struct vault_loss *loss);
/* Whether that would take the deposit's last copy. */
bool vault_would_lose(const struct vault *vault, const struct vault_loss *loss, uint32_t deposit);

/* Takes on the options' blades, spill file and copies, and their key for blades that are new. A
 * store that is no longer named is emptied in the background, then closed. Returns NULL, or a
 * refusal, and then nothing has changed. */
const char *vault_reload(struct vault *vault, const struct vault_options *options);

/* This machine's memory, by the kernel's figures. */
struct vault_memory {
    uint64_t page_bytes;     /* the embedded blade's pool */
    uint64_t overhead_bytes; /* the deposit table, and the embedded blade's process */
};

struct vault_memory vault_memory(const struct vault *vault);

/* Adds to a host's statistics: "blades" (a list with "uri", "state", "capacity_bytes",
 * "grant_bytes", "used_bytes", "room_bytes" and "pages"), "deposits", "missing_copies",
 * "checksum_errors", "repairs", "spill_bytes", "waiting_reads" and "alarms" (a list of sentences).
 * A blade's state is "up", "down", "draining", "drained" or "lost". */
void vault_describe(const struct vault *vault, json_t *stats);
