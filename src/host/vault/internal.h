/* What the vault's files share.
 *
 * A link is an address, with the store that reaches it. A blade is whatever keeps pages there, the
 * spill file too; one that comes back without its pages is another blade, a new incarnation.
 * A task is one put or get; it works through transfers, each a request to one blade. A transfer
 * owns its pages and may outlive its task, so a task can always walk away from a silent blade.
 */
#pragma once

#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/page.h"
#include "host/vault/table.h"
#include "host/vault/vault.h"

#define MAX_LINKS 48
#define TABLE_IS_FULL                                                                              \
    "cannot grow, so pages stay local; make room on its file system, or raise ulimit -f and -v"

/* Waiting is counted in ticks, not by the clock, so that a host that was itself stopped does not
 * blame its blades. Ticks run only while something is outstanding. */
#define TICK_NS MILLISECONDS(50)
#define SLOW_TICKS 5   /* of silence, before a mirror is tried */
#define STUCK_TICKS 20 /* of silence, before a put gives up */

struct link {
    struct vault *vault;
    char *uri;
    char *name;          /* the URI without any password */
    char *listed_as;     /* the name as the operator gave it, which DNS may have expanded */
    struct store *store; /* NULL while its name does not resolve, or it is an alias */
    int blade;           /* the one last seen here, or NO_BLADE */
    int alias_of;        /* a blade that another link reaches too, or NO_BLADE */
    char *key_file;      /* may be NULL */
    bool insecure;
    bool is_spill;
    bool is_embedded;
    bool drained;
    bool comes_home;  /* drained, and what fits nowhere else goes to the owner */
    bool is_retiring; /* no longer named: see roster.c */
    bool is_reported_down;
    uint64_t awaited_until_ns; /* it is starting: puts wait for it */
    uint64_t full_until_ns;
    uint32_t transfers;
    uint32_t silent_ticks;
};

struct number_list {
    uint32_t *numbers;
    size_t count;
    size_t room;
};

struct blade {
    struct link *link; /* NULL if no address leads to it */
    uint64_t down_since_ns;
    struct number_list drops; /* dropping copies that are not in a transfer */
    uint32_t drop_transfers;
};

struct task;

struct transfer {
    struct store_request request;
    struct link *link;
    int blade;
    struct task *task; /* NULL once the task has ended */
    LIST_ENTRY(transfer) siblings;
    void (*finished)(struct transfer *transfer);
    uint32_t deposits[VAULT_BATCH_PAGES];
    uint8_t positions[VAULT_BATCH_PAGES]; /* in the task's request */
    char *pages;
};

struct task_page {
    uint64_t key;      /* tells the deposit from a later one with the same number */
    blade_set asked;   /* a get or a check is under way */
    blade_set failed;  /* get: not to be asked again until the next retry; put: its check */
    blade_set bad;     /* get: answered with the wrong bytes, or with none */
    blade_set checked; /* put: where its copies were when the put began */
};

struct task {
    TAILQ_ENTRY(task) link;
    struct vault *vault;
    struct vault_request *request;
    void (*advance)(struct task *task);
    LIST_HEAD(, transfer) transfers;
    bool is_mending; /* the mender's: it never waits, and its deposits may be dropped under it */
    bool is_finished;
    bool is_waiting;
    uint32_t ticks;
    uint64_t open_pages;  /* get: a bit for each page not yet settled */
    uint64_t keeping;     /* put: a bit for each page whose old deposit may yet do */
    blade_set leaving;    /* copies here do not count */
    blade_set favourites; /* get: random, to spread reads over mirrors */
    blade_set refused;    /* put: not to be tried again */
    struct task_page pages[VAULT_BATCH_PAGES];
};

TAILQ_HEAD(task_queue, task);

struct vault {
    struct loop *loop;
    struct vault_owner *owner;
    struct deposit_table table;
    char *state_dir;
    char *table_path;
    char *roster_path;
    struct store_options store_options;
    bool is_running; /* the loop has started, and must not be kept waiting */
    bool no_priority;
    bool closing;
    bool recovering;

    struct link *links[MAX_LINKS];
    size_t link_count;
    struct blade blades[MAX_BLADES];
    blade_set up;
    blade_set slow; /* silent for SLOW_TICKS */
    struct timer review;
    blade_set reviewed_up, reviewed_roomy;
    struct listed_name *names;
    struct embedded *embedded;
    struct lives *lives;

    struct task_queue tasks;
    struct task_queue finished_tasks;
    struct task_queue spare_tasks;
    LIST_HEAD(, transfer) spare_transfers;
    size_t spare_transfer_count;
    struct timer tick;
    struct timer delivery;
    struct timer trim;
    struct timer drop_flush;
    struct mender *mender;
    SLIST_HEAD(, drain_waiter) drain_waiters;

    uint64_t random;
    uint64_t checksum_errors;
    uint64_t repairs;
    uint64_t kept_pages;
    uint64_t damage_logged_ns;
    uint64_t table_full_logged_ns;
    uint64_t memory_logged_ns;
};

static inline struct deposit *deposit_at(const struct vault *vault, uint32_t number)
{
    return &vault->table.deposits[number];
}

static inline struct blade_record *record_of(const struct vault *vault, int blade)
{
    return &vault->table.header->blades[blade];
}

/* Only for a blade that is up. */
static inline const struct store_status *status_of(const struct vault *vault, int blade)
{
    return &vault->blades[blade].link->store->status;
}

static inline bool deposit_is_live(const struct vault *vault, uint32_t number)
{
    return number > 0 && number < vault->table.header->end &&
           (deposit_at(vault, number)->flags & DEPOSIT_LIVE);
}

static inline bool link_is_leaving(const struct link *link)
{
    return link->drained || link->is_retiring;
}

static inline bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

static inline char *copy_or_null(const char *text)
{
    return text ? must_format("%s", text) : NULL;
}

static inline uint64_t next_random(struct vault *vault)
{
    vault->random = vault->random * 6364136223846793005U + 1442695040888963407U;
    return vault->random ^ vault->random >> 32;
}

/* links.c */
struct link *link_add(struct vault *vault, const char *uri, const char *listed_as);
/* Adds and opens a link, or keeps the one that there is from retiring. */
bool link_want(struct vault *vault, const char *uri, const char *listed_as);
/* Says which blade was last seen there. */
void link_bind(struct link *link, int blade);
void link_set_key(struct link *link, const char *key_file, bool insecure);
bool link_open(struct link *link);
void link_remove(struct link *link);
bool link_is_up(const struct link *link);
bool link_is_called(const struct link *link, const char *name);
void links_start(struct vault *vault);
void links_review_soon(struct vault *vault);
void links_close(struct vault *vault, bool holds_nothing, bool guests_remain);

/* blades.c */
blade_set blades_known(const struct vault *vault);
/* Finds or makes the blade that `link` now reaches. NO_BLADE if there are too many. */
int blade_find(struct link *link);
void blade_attach(struct link *link, int blade);
/* Up, and willing to take pages as far as we know. */
blade_set blades_open(const struct vault *vault);
/* By their own report. `blades_open` also has full ones that are due to be asked again. */
blade_set blades_with_room(const struct vault *vault);
/* What a blade is over its grant by, not counting what is already being dropped. */
uint64_t blade_excess_bytes(const struct vault *vault, int blade);
/* At random, in proportion to free room. */
int blade_choose(struct vault *vault, blade_set candidates);

/* names.c */
bool names_is_name(const char *uri);
bool names_add(struct vault *vault, const char *uri);
/* Forgets the names that were not added since the last call; or, to undo, those that are new. */
void names_settle(struct vault *vault, bool keep_additions);
void names_close(struct vault *vault);

/* roster.c */
bool roster_start(struct vault *vault, const struct vault_options *options);
void roster_save(struct vault *vault);
/* Closes the retiring stores that are empty. */
void roster_review(struct vault *vault);

/* lives.c. Starting returns the id for a host whose table is new. */
uint64_t lives_start(struct vault *vault, const struct vault_options *options);
void lives_record(struct vault *vault);
void lives_link_came_up(struct link *link);
/* After the links have closed. With `has_ended`, this host has left nothing behind. */
void lives_close(struct vault *vault, bool has_ended);

/* embedded.c. `blade` is the one that an earlier host left, or NO_BLADE. */
bool embedded_start(struct vault *vault, char **arguments, int blade);
void embedded_review(struct vault *vault);
void embedded_want(struct vault *vault);
bool embedded_is_at(const struct vault *vault, const char *name);
char **embedded_arguments(const struct vault *vault);
/* The argument that names its backing, or "". */
const char *embedded_backing(char **arguments);
bool embedded_has_failed(const struct vault *vault);
void embedded_try_again(struct vault *vault);
void embedded_add_memory(const struct vault *vault, struct vault_memory *memory);
/* Whether its pages are in the state folder, and so go with it. */
bool embedded_is_disposable(const struct embedded *embedded);
void embedded_stop(struct vault *vault, bool discard);

/* tasks.c */
void tasks_start(struct vault *vault);
/* Fills the pools, which are then kept for as long as the table is reserved. */
void tasks_reserve(struct vault *vault);
void tasks_close(struct vault *vault);
struct task *task_create(struct vault *vault, struct vault_request *request,
                         void (*advance)(struct task *task));
/* The request's callback follows from the loop. */
void task_finish(struct task *task);
void task_cancel(struct task *task);
/* Pages that guests are waiting for, with no blade to ask. */
uint64_t tasks_waiting_reads(const struct vault *vault);
void tasks_advance(struct vault *vault);
/* NULL if there is no memory for it now. */
struct transfer *transfer_create(struct vault *vault, int blade, enum store_verb verb,
                                 struct task *task, void (*finished)(struct transfer *transfer));
/* Returns where the transfer keeps the page. */
void *transfer_add(struct transfer *transfer, uint32_t number, int position);
void transfer_submit(struct transfer *transfer);

/* put.c and get.c, for the mender. A page that could not be read comes back `lost`. */
void put_more_copies(struct vault *vault, struct vault_request *request, blade_set leaving);
void get_for_mending(struct vault *vault, struct vault_request *request, blade_set leaving);

/* keep.c. Starting sends the checks, and marks the pages in `keeping`. */
void keep_start(struct task *task);
bool keep_is_possible(const struct task *task, int position);

/* drops.c */
void number_list_add(struct number_list *list, uint32_t number);
/* Takes up to a batch of deposits of one group off the list's end. */
uint32_t number_list_take(struct number_list *list, const struct vault *vault, uint32_t *batch);
void drops_start(struct vault *vault);
void drops_flush(struct vault *vault);
void drop_copy(struct vault *vault, uint32_t number, int blade);
/* Forgets the dropping copies of a blade that will not answer again. */
void drops_abandon(struct vault *vault, int blade);

/* mend.c */
void mend_start(struct vault *vault);
void mend_close(struct vault *vault);
/* There may be work. `mend_now` is for news that makes earlier failures worth another try. */
void mend_soon(struct vault *vault);
void mend_now(struct vault *vault);
bool mend_is_stuck(const struct vault *vault);

/* operator.c. `stuck`: the mender has tried for a while, and can move no more. */
void drains_review(struct vault *vault, bool stuck);
void drains_close(struct vault *vault);
/* In any state, and only the stored ones. */
uint64_t link_copies(const struct link *link);
uint64_t link_pages(const struct link *link);
