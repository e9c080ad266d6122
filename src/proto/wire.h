/* The messages between a host and a blade; docs/protocol.md explains them. Little-endian. */
#pragma once

#include "base/page.h"

#define WIRE_MAGIC 0x6564616c626d656dULL /* "memblade" */
#define WIRE_VERSION 1
#define WIRE_BATCH_PAGES 64
#define WIRE_NAME_BYTES 64
#define WIRE_MAX_WEIGHT 1000000

/* The longest bodies: before a welcome, between a host and a blade, and of an answer. */
#define WIRE_MAX_GREETING 512
#define WIRE_MAX_BODY (WIRE_BATCH_PAGES * (PAGE_BYTES + 128))
#define WIRE_MAX_ANSWER MIB(8)

/* The header, the first two types and the first two fields of a hello never change. */
enum wire_type {
    WIRE_HELLO = 1,    /* wire_hello */
    WIRE_REFUSAL,      /* text; the blade then closes the connection */
    WIRE_WELCOME,      /* wire_welcome */
    WIRE_PUT,          /* wire_batch, wire_item[count], pages */
    WIRE_GET,          /* wire_batch, wire_item[count] */
    WIRE_DROP,         /* wire_batch, wire_item[count] */
    WIRE_RESULTS,      /* wire_results, wire_result[count], perhaps wire_remote[count], pages */
    WIRE_STATUS,       /* wire_status */
    WIRE_ARENA,        /* a group, with a descriptor */
    WIRE_RELEASE,      /* a group, whose descriptor the host should close */
    WIRE_STAT,         /* nothing */
    WIRE_SET_CAPACITY, /* bytes */
    WIRE_FORGET,       /* text; its count is a wire_forget_mode */
    WIRE_ANSWER,       /* JSON */
    WIRE_LEAVING       /* nothing: the host is stopping while its guests run */
};

/* In a welcome's count, which the first release left 0. */
#define WIRE_KNOWS_LEAVING 1U
#define WIRE_KNOWS_HOT 2U

enum wire_forget_mode {
    WIRE_FORGET_IF_UNUSED,
    WIRE_FORGET_IF_ABSENT, /* the caller knows that its guests have gone */
    WIRE_FORGET_ANYWAY
};

struct wire_header {
    uint16_t type;
    uint16_t count;
    uint32_t length; /* of the body */
    uint64_t id;     /* a reply repeats its request's */
};

enum wire_role {
    WIRE_WRITER = 1, /* starts a session, and ends the host's earlier one */
    WIRE_READER,
    WIRE_ADMIN
};

struct wire_hello {
    uint64_t magic;
    uint32_t version;
    uint32_t role;
    uint64_t host_id;
    uint64_t session; /* a reader's is from the writer's welcome; a writer's names its process */
    uint64_t min_bytes;
    uint64_t max_bytes;
    uint64_t weight;
    char name[WIRE_NAME_BYTES];
};

struct wire_status {
    uint64_t capacity_bytes;
    uint64_t grant_bytes;
    uint64_t used_bytes;
    uint64_t room_bytes;
};

struct wire_welcome {
    uint64_t incarnation;
    uint64_t session;
    struct wire_status status;
    uint64_t pool; /* the same for every tenant, unlike the incarnation */
};

#define WIRE_DEDUP 1U
#define WIRE_HOT 2U /* put: the pages may be back in a moment, so compressing them can wait */

struct wire_batch {
    uint64_t group;
    uint64_t flags;
};

struct wire_item {
    uint64_t key;
    uint64_t checksum;
};

#define WIRE_HAS_REMOTES 1U

struct wire_results {
    struct wire_status status;
    uint64_t flags;
};

enum wire_code {
    WIRE_OK,
    WIRE_FULL,
    WIRE_ABSENT,
    WIRE_DAMAGED
};

struct wire_result {
    uint64_t code;
    uint64_t place;
};

/* Blade memory that the reader's connection may read one-sidedly. */
struct wire_window {
    uint64_t address;
    uint64_t key;
};

struct wire_remote {
    uint64_t slot_word; /* 0: not offered */
    struct wire_window record;
    struct wire_window data;
};
