#include "host/limits.h"

#include <unistd.h>

#include "base/file.h"
#include "base/units.h"
#include "host/admission.h"
#include "host/guest.h"
#include "proto/annex.h"

const char *limits_admit(struct host *host, const struct ticket *asked, uid_t user)
{
    (void)user;
    uint64_t promised = 0;
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        promised += guest->header->terms.min_bytes;
    if (asked->terms.min_bytes > excess_u64(host->limit_pages * PAGE_BYTES, promised))
        return "--min is more than the part of its budget that the host has not promised; "
               "lower it, or raise the budget with `memblade set --local`";
    return NULL;
}

static uint64_t seal_of(const struct host *host, const struct ticket *ticket, struct annex annex)
{
    uint8_t sealed[SECRET_BYTES + sizeof(annex)];
    uint64_t seal[SECRET_BYTES / sizeof(uint64_t)];
    annex.run = 0;
    memcpy(mempcpy(sealed, ticket->seal, SECRET_BYTES), &annex, sizeof(annex));
    state_seal(&host->state, sealed, sizeof(sealed), (uint8_t *)seal);
    return seal[0] | 1;
}

void limits_seal(const struct host *host, const struct ticket *asked, uid_t user,
                 struct ticket *ticket)
{
    uint32_t nonce;
    fill_random(&nonce, sizeof(nonce));
    struct annex annex = annex_read(asked);
    annex.nonce = nonce;
    annex.owner = user;
    annex.run = seal_of(host, ticket, annex);
    annex_write(ticket, annex);
}

void limits_join(const struct host *host, const struct ticket *ticket, uid_t user,
                 struct guest_header *header)
{
    (void)host, (void)ticket, (void)user, (void)header;
}
