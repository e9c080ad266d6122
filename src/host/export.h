/* Exports: guests that are known by user and name, and whose pages outlive their process. */
#pragma once

#include "host/guest.h"
#include "proto/export.h"

static inline struct export_header *export_header_of(const struct guest *guest)
{
    return (struct export_header *)((char *)guest->header + EXPORT_HEADER_OFFSET);
}

static inline bool guest_is_export(const struct guest *guest)
{
    return export_header_of(guest)->version != 0;
}

/* Whether a guest must stay although its process has gone. Before recovery has given it a group,
 * its holds are still uncounted. */
static inline bool export_must_stay(const struct guest *guest)
{
    return guest_is_export(guest) && (!guest->group || guest->hold_count > 0);
}

/* export.c. Call after recovery, and whenever a guest has been removed. */
void exports_review(struct host *host);
/* Adds "export" to the statistics of a guest that is one. */
void export_describe(const struct guest *guest, json_t *stats);
void exports_add_alarms(const struct host *host, json_t *stats);

/* export_requests.c. Serves an export that has just connected, and from then on. */
void export_start_serving(struct guest *guest);

/* export_memory.c. Locks and preallocates for the exports that there are now, or stops. */
void exports_protect(struct host *host);
void export_describe_protection(const struct guest *guest, struct export_welcome *welcome);
