#include "tpcc/terminal.h"

static enum tpcc_kind random_kind(struct tpcc_random *random)
{
    static const uint32_t percent[] = {
        [TPCC_NEW_ORDER] = 45, [TPCC_PAYMENT] = 43,    [TPCC_ORDER_STATUS] = 4,
        [TPCC_DELIVERY] = 4,   [TPCC_STOCK_LEVEL] = 4,
    };
    uint32_t roll = tpcc_uniform(random, 0, 99);
    enum tpcc_kind kind = TPCC_NEW_ORDER;
    while (kind < TPCC_STOCK_LEVEL && roll >= percent[kind])
        roll -= percent[kind++];
    return kind;
}

static void fill_order(struct tpcc_request *request, struct tpcc_random *random, uint32_t scale)
{
    request->customer = tpcc_random_customer(random, scale);
    request->line_count = tpcc_uniform(random, TPCC_MIN_LINES, TPCC_MAX_LINES);
    for (uint32_t i = 0; i < request->line_count; i++) {
        request->lines[i].item = tpcc_random_item(random, scale);
        request->lines[i].quantity = tpcc_uniform(random, 1, 10);
    }
    if (tpcc_chance(random, 1))
        request->lines[request->line_count - 1].item = tpcc_items(scale) + 1;
}

static void name_customer(struct tpcc_request *request, struct tpcc_random *random, uint32_t scale)
{
    if (tpcc_chance(random, 60))
        request->last_name = tpcc_random_last_name(random, scale, false);
    else
        request->customer = tpcc_random_customer(random, scale);
}

struct tpcc_request tpcc_next_request(struct tpcc_random *random, uint32_t scale)
{
    struct tpcc_request request = {.version = TPCC_VERSION, .kind = (uint16_t)random_kind(random)};
    request.district = tpcc_uniform(random, 1, TPCC_DISTRICTS);
    switch (request.kind) {
    case TPCC_NEW_ORDER:
        fill_order(&request, random, scale);
        break;
    case TPCC_PAYMENT:
        name_customer(&request, random, scale);
        request.argument = tpcc_uniform(random, 100, 500000);
        break;
    case TPCC_ORDER_STATUS:
        name_customer(&request, random, scale);
        break;
    case TPCC_DELIVERY:
        request.argument = tpcc_uniform(random, 1, 10);
        break;
    default:
        request.argument = tpcc_uniform(random, 10, 20);
    }
    return request;
}
