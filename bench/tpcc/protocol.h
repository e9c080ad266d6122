/* What the database server and its clients exchange: fixed-size records on one stream, answered
 * in order. Both ends are x86-64. */
#pragma once

#include "base/util.h"

#define TPCC_VERSION 1 /* of these records and of database files */
#define TPCC_DISTRICTS 10
#define TPCC_TERMINALS 10 /* for one warehouse; each has at most one request outstanding */
#define TPCC_MIN_LINES 5
#define TPCC_MAX_LINES 15
#define TPCC_FULL_SCALE 100

enum tpcc_kind {
    TPCC_NEW_ORDER,
    TPCC_PAYMENT,
    TPCC_ORDER_STATUS,
    TPCC_DELIVERY,
    TPCC_STOCK_LEVEL,
    TPCC_HELLO,       /* answers with the database's scale */
    TPCC_CHECK_QUICK, /* both answer with the number of orders entered since loading */
    TPCC_CHECK_ALL,
};

struct tpcc_line {
    uint32_t item;
    uint32_t quantity;
};

struct tpcc_request {
    uint16_t version;
    uint16_t kind;
    uint32_t district;
    uint32_t customer;  /* 0: find the customer by `last_name` */
    uint32_t last_name; /* 0 to 999 */
    uint32_t argument;  /* a payment's cents, a delivery's carrier or a stock threshold */
    uint32_t line_count;
    struct tpcc_line lines[TPCC_MAX_LINES];
};

enum tpcc_status {
    TPCC_DONE,
    TPCC_ROLLED_BACK,  /* the 1% of orders that name an unknown item */
    TPCC_INCONSISTENT, /* `value` is the number of the condition that failed */
    TPCC_BAD_REQUEST,
};

struct tpcc_reply {
    uint32_t status;
    uint32_t kind;
    int64_t value;
};

/* Table sizes at `scale` percent of a standard warehouse. */
static inline uint32_t tpcc_items(uint32_t scale)
{
    return 1000 * scale;
}

static inline uint32_t tpcc_customers(uint32_t scale)
{
    return 30 * scale; /* in each district, and as many orders */
}

static inline uint32_t tpcc_last_names(uint32_t scale)
{
    return 10 * scale;
}
