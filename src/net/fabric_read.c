/* One-sided reads: the blade's side, which exposes memory, and the host's, which reads it. */
#include <string.h>

#include "net/fabric_parts.h"
#include "proto/arena_format.h"

struct fabric_region *wire_fabric_expose(struct wire_link *base, void *memory, size_t length,
                                         struct wire_window *window)
{
    struct fabric_link *link = fabric_link_of(base);
    struct fid_mr *registration;
    if (!(link->info->caps & FI_RMA) ||
        fabric_register(link, memory, length, FI_REMOTE_READ, &registration))
        return NULL;
    bool by_address = link->info->domain_attr->mr_mode & FI_MR_VIRT_ADDR;
    *window = (struct wire_window){by_address ? (uintptr_t)memory : 0, fi_mr_key(registration)};
    return (struct fabric_region *)registration;
}

void wire_fabric_hide(struct fabric_region *region)
{
    fi_close(&((struct fid_mr *)region)->fid);
}

static struct fabric_landing *find_landing(const struct fabric_link *link)
{
    for (size_t i = 0; i < FABRIC_MAX_READS; i++)
        if (!link->buffers->landings[i].read)
            return &link->buffers->landings[i];
    return NULL;
}

/* Reads `count` pieces, one after another, to `offset` in the landing. */
static bool post_read(struct fabric_link *link, struct fabric_landing *landing, size_t offset,
                      const struct fi_rma_iov *pieces, size_t count)
{
    struct fabric_operation *operation = &landing->operations[landing->parts_left];
    *operation = (struct fabric_operation){.kind = FABRIC_READ, .owner = landing};
    struct iovec local = {landing->bytes + offset, 0};
    for (size_t i = 0; i < count; i++)
        local.iov_len += pieces[i].len;
    void *descriptor = fi_mr_desc(link->registration);
    struct fi_msg_rma message = {.msg_iov = &local,
                                 .desc = &descriptor,
                                 .iov_count = 1,
                                 .rma_iov = pieces,
                                 .rma_iov_count = count,
                                 .context = operation};
    if (fi_readmsg(link->endpoint, &message, FI_COMPLETION))
        return false;
    landing->parts_left++;
    return true;
}

bool wire_fabric_read(struct wire_link *base, struct fabric_read *read)
{
    struct fabric_link *link = fabric_link_of(base);
    struct fabric_landing *landing = find_landing(link);
    if (!landing || link->error || !(link->info->caps & FI_RMA))
        return false;
    const struct wire_remote *remote = &read->remote;
    size_t length = slot_length(remote->slot_word);
    struct fi_rma_iov pieces[] = {{remote->data.address, length, remote->data.key},
                                  {remote->record.address, sizeof(uint64_t), remote->record.key}};
    memset(landing->bytes + length, 0, sizeof(uint64_t)); /* a word that is not read is a miss */
    bool in_one = link->info->tx_attr->rma_iov_limit >= COUNT_OF(pieces);
    if (!post_read(link, landing, 0, pieces, in_one ? 2 : 1))
        return false;
    if (!in_one)
        post_read(link, landing, length, &pieces[1], 1);
    landing->read = read;
    fabric_link_wake(link);
    return true;
}

void fabric_read_landed(struct fabric_landing *landing)
{
    if (--landing->parts_left > 0)
        return;
    struct fabric_read *read = landing->read;
    uint64_t word;
    memcpy(&word, landing->bytes + slot_length(read->remote.slot_word), sizeof(word));
    read->done(read, word, landing->bytes);
    landing->read = NULL;
}
