/* What the files of the libfabric transport share. Errors are negative errno values. */
#pragma once

#include <rdma/fabric.h>
#include <rdma/fi_cm.h>
#include <rdma/fi_domain.h>
#include <rdma/fi_endpoint.h>
#include <rdma/fi_rma.h>

#include "net/fabric.h"

#define FABRIC_CREDITS 8 /* data messages that may be sent before the peer has taken any */
#define FABRIC_RECEIVES (FABRIC_CREDITS + 2) /* two more for messages that only return credits */
#define FABRIC_SENDS (FABRIC_CREDITS + 2)
#define FABRIC_PAYLOAD_BYTES 36864

/* The few calls that libfabric exports. The rest are inline, through its objects. */
struct fabric_library {
    __typeof__(fi_getinfo) *getinfo;
    __typeof__(fi_freeinfo) *freeinfo;
    __typeof__(fi_dupinfo) *dupinfo;
    __typeof__(fi_fabric) *fabric;
};

/* A struct fi_eq_cm_entry, with room for whatever a peer sent along. */
struct fabric_event {
    fid_t fid;
    struct fi_info *info;
    uint8_t data[512];
};

struct fabric_operation {
    struct fi_context2 context; /* the provider's */
    enum {
        FABRIC_SEND,
        FABRIC_RECEIVE,
        FABRIC_READ
    } kind;
    void *owner;
};

struct fabric_message {
    struct fabric_operation operation;
    STAILQ_ENTRY(fabric_message) link;
    size_t length; /* of the payload */
    size_t taken;
    struct fabric_packet {
        uint32_t credits; /* returned to the peer */
        uint32_t is_data; /* it costs a credit, even if it is empty */
        char payload[FABRIC_PAYLOAD_BYTES];
    } frame;
};

struct fabric_landing {
    struct fabric_operation operations[2];
    struct fabric_read *read; /* NULL while free */
    int parts_left;
    char bytes[PAGE_BYTES + sizeof(uint64_t)]; /* the slot's bytes, then its word */
};

/* Registered as one region. A blade leaves out the landings. */
struct fabric_buffers {
    struct fabric_message receives[FABRIC_RECEIVES];
    struct fabric_message sends[FABRIC_SENDS];
    struct fabric_landing landings[FABRIC_MAX_READS];
};

/* Each link has a domain of its own, so a key that is given to one peer is useless to others. */
struct fabric_link {
    struct wire_link link;
    struct loop *loop;
    struct fi_info *info;
    struct fid_fabric *fabric;
    struct fid_domain *domain;
    struct fid_eq *events;
    struct fid_cq *completions;
    struct fid_ep *endpoint;
    struct fid_mr *registration;
    struct fabric_buffers *buffers;
    struct watch event_watch;
    struct watch completion_watch;
    struct timer soon;
    struct timer heartbeat;

    STAILQ_HEAD(, fabric_message) received;
    STAILQ_HEAD(, fabric_message) idle;
    uint32_t credits;
    uint32_t credits_owed;
    int error;
    bool owns_fabric;
    bool is_connected;
    bool has_events;
    bool wants_input;
    bool wants_output;
    bool is_busy;
    bool is_closed;
};

/* wire_fabric.c */
extern struct fabric_library libfabric;
int fabric_errno(ssize_t result);
int fabric_open_events(struct fid_fabric *fabric, struct fid_eq **events, int *fd);

/* wire_fabric_link.c. Takes over `info`. With a `fabric`, it accepts the request in `info`. */
struct wire_link *fabric_link_open(struct loop *loop, struct fi_info *info,
                                   struct fid_fabric *fabric);
void fabric_link_wake(struct fabric_link *link);

/* wire_fabric_endpoint.c */
int fabric_endpoint_open(struct fabric_link *link);
void fabric_endpoint_close(struct fabric_link *link);
int fabric_register(struct fabric_link *link, void *memory, size_t length, uint64_t access,
                    struct fid_mr **registration);

/* wire_fabric_read.c */
void fabric_read_landed(struct fabric_landing *landing);

static inline struct fabric_link *fabric_link_of(struct wire_link *link)
{
    return CONTAINER_OF(link, struct fabric_link, link);
}
