/* The libfabric objects behind one link. */
#include <errno.h>
#include <sys/mman.h>

#include "base/file.h"
#include "net/fabric_parts.h"

#define RECEIVE_ENTRIES 16
#define TRANSMIT_ENTRIES 256
#define QUEUE_ENTRIES 512

_Static_assert(FABRIC_RECEIVES <= RECEIVE_ENTRIES &&
                   FABRIC_SENDS + 2 * FABRIC_MAX_READS <= TRANSMIT_ENTRIES,
               "posting never finds a queue full");

int fabric_register(struct fabric_link *link, void *memory, size_t length, uint64_t access,
                    struct fid_mr **registration)
{
    uint64_t key = 0; /* unless the provider chooses it */
    fill_random(&key, min_u64(link->info->domain_attr->mr_key_size, sizeof(key)));
    return fi_mr_reg(link->domain, memory, length, access, 0, key, 0, registration, NULL);
}

static int open_queues(struct fabric_link *link)
{
    struct fi_cq_attr attributes = {
        .size = QUEUE_ENTRIES, .format = FI_CQ_FORMAT_MSG, .wait_obj = FI_WAIT_FD};
    int result = fabric_open_events(link->fabric, &link->events, &link->event_watch.fd);
    if (!result)
        result = fi_cq_open(link->domain, &attributes, &link->completions, NULL);
    if (!result)
        result = fi_control(&link->completions->fid, FI_GETWAIT, &link->completion_watch.fd);
    return result;
}

static int open_buffers(struct fabric_link *link)
{
    void *memory = mmap(NULL, sizeof(*link->buffers), PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED)
        return -errno;
    link->buffers = memory;
    size_t length =
        link->owns_fabric ? sizeof(*link->buffers) : offsetof(struct fabric_buffers, landings);
    return fabric_register(link, memory, length, FI_SEND | FI_RECV | FI_READ, &link->registration);
}

static int open_endpoint(struct fabric_link *link)
{
    link->info->rx_attr->size = RECEIVE_ENTRIES;
    link->info->tx_attr->size = TRANSMIT_ENTRIES;
    int result = fi_endpoint(link->domain, link->info, &link->endpoint, NULL);
    if (!result)
        result = fi_ep_bind(link->endpoint, &link->events->fid, 0);
    if (!result)
        result = fi_ep_bind(link->endpoint, &link->completions->fid, FI_TRANSMIT | FI_RECV);
    return result ? result : fi_enable(link->endpoint);
}

int fabric_endpoint_open(struct fabric_link *link)
{
    int result = 0;
    if (link->owns_fabric)
        result = libfabric.fabric(link->info->fabric_attr, &link->fabric, NULL);
    if (!result)
        result = fi_domain(link->fabric, link->info, &link->domain, NULL);
    if (!result)
        result = open_queues(link);
    if (!result)
        result = open_buffers(link);
    return fabric_errno(result ? result : open_endpoint(link));
}

void fabric_endpoint_close(struct fabric_link *link)
{
    if (link->endpoint)
        fi_close(&link->endpoint->fid);
    if (link->registration)
        fi_close(&link->registration->fid);
    if (link->completions)
        fi_close(&link->completions->fid);
    if (link->events)
        fi_close(&link->events->fid);
    if (link->domain)
        fi_close(&link->domain->fid);
    if (link->fabric && link->owns_fabric)
        fi_close(&link->fabric->fid);
    if (link->buffers)
        munmap(link->buffers, sizeof(*link->buffers));
    libfabric.freeinfo(link->info);
}
