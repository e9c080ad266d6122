/* NBD's fixed newstyle negotiation. An option is read once the last one's answer has left. */
#include <string.h>

#include "export/client.h"

#define MAX_OPTION_BYTES KIB(16)
#define OLD_PADDING_BYTES 124
/* Every write is on a blade before it is answered, so a flush is trivial, on any connection. */
#define DEVICE_FLAGS                                                                               \
    (NBD_HAS_FLAGS | NBD_SEND_FLUSH | NBD_SEND_FUA | NBD_SEND_TRIM | NBD_SEND_WRITE_ZEROES |       \
     NBD_CAN_MULTI_CONN | NBD_SEND_FAST_ZERO)

_Static_assert(NBD_OPTION_BYTES + MAX_OPTION_BYTES <= CLIENT_INPUT_BYTES, "an option must fit");

struct option_exchange {
    struct client *client;
    uint32_t option;
    const char *data; /* what is still unread */
    size_t length;
    bool is_cut_short;
    char *out; /* within one page, which is ample */
};

struct text {
    const char *bytes;
    size_t length;
};

static struct text take_bytes(struct option_exchange *exchange, size_t length)
{
    exchange->is_cut_short |= length > exchange->length;
    struct text text = {exchange->data, exchange->is_cut_short ? 0 : length};
    exchange->data += text.length;
    exchange->length -= text.length;
    return text;
}

static size_t take_number(struct option_exchange *exchange, size_t bytes)
{
    struct text text = take_bytes(exchange, bytes);
    return nbd_get(text.bytes, text.length);
}

static struct text take_text(struct option_exchange *exchange)
{
    return take_bytes(exchange, take_number(exchange, 4));
}

static bool is_text(struct text text, const char *string)
{
    return text.length == strlen(string) && memcmp(text.bytes, string, text.length) == 0;
}

static bool is_our_name(const struct option_exchange *exchange, struct text name)
{
    return name.length == 0 || is_text(name, exchange->client->name);
}

static void put(struct option_exchange *exchange, size_t bytes, uint64_t value)
{
    exchange->out = nbd_put(exchange->out, bytes, value);
}

static void put_string(struct option_exchange *exchange, const char *string)
{
    exchange->out = mempcpy(exchange->out, string, strlen(string));
}

static void begin_answer(struct option_exchange *exchange, uint32_t type, size_t length)
{
    put(exchange, 8, NBD_OPTION_REPLY_MAGIC);
    put(exchange, 4, exchange->option);
    put(exchange, 4, type);
    put(exchange, 4, length);
}

static void put_size_and_flags(struct option_exchange *exchange)
{
    put(exchange, 8, blocks_count() * PAGE_BYTES);
    put(exchange, 2, DEVICE_FLAGS);
}

/* These return the type of the answer that ends the exchange. */

static uint32_t answer_info(struct option_exchange *exchange)
{
    struct text name = take_text(exchange);
    take_bytes(exchange, 2 * take_number(exchange, 2)); /* all get the same information */
    if (exchange->is_cut_short || exchange->length > 0)
        return NBD_REP_ERR_INVALID;
    if (!is_our_name(exchange, name))
        return NBD_REP_ERR_UNKNOWN;
    begin_answer(exchange, NBD_REP_INFO, 12);
    put(exchange, 2, NBD_INFO_EXPORT);
    put_size_and_flags(exchange);
    begin_answer(exchange, NBD_REP_INFO, 14);
    put(exchange, 2, NBD_INFO_BLOCK_SIZE);
    put(exchange, 4, 1);
    put(exchange, 4, PAGE_BYTES);
    put(exchange, 4, NBD_MAX_PAYLOAD);
    if (exchange->option == NBD_OPT_GO)
        exchange->client->stage = STAGE_REQUESTS;
    return NBD_REP_ACK;
}

static uint32_t answer_contexts(struct option_exchange *exchange)
{
    bool is_set = exchange->option == NBD_OPT_SET_META_CONTEXT;
    struct text name = take_text(exchange);
    size_t count = take_number(exchange, 4);
    bool matches = !is_set && count == 0;
    for (; count > 0 && !exchange->is_cut_short; count--) {
        struct text query = take_text(exchange);
        matches |= is_text(query, NBD_ALLOCATION_CONTEXT) || (!is_set && is_text(query, "base:"));
    }
    exchange->client->wants_allocation &= !is_set;
    if (exchange->is_cut_short || exchange->length > 0 ||
        (is_set && !exchange->client->wants_chunks))
        return NBD_REP_ERR_INVALID;
    if (!is_our_name(exchange, name))
        return NBD_REP_ERR_UNKNOWN;
    if (matches) {
        begin_answer(exchange, NBD_REP_META_CONTEXT, 4 + strlen(NBD_ALLOCATION_CONTEXT));
        put(exchange, 4, is_set ? NBD_ALLOCATION_ID : 0);
        put_string(exchange, NBD_ALLOCATION_CONTEXT);
        exchange->client->wants_allocation |= is_set;
    }
    return NBD_REP_ACK;
}

static uint32_t answer_list(struct option_exchange *exchange)
{
    if (exchange->length > 0)
        return NBD_REP_ERR_INVALID;
    begin_answer(exchange, NBD_REP_SERVER, 4);
    put(exchange, 4, 0); /* the default export, whose name is empty */
    return NBD_REP_ACK;
}

static uint32_t answer(struct option_exchange *exchange)
{
    switch (exchange->option) {
    case NBD_OPT_ABORT:
        exchange->client->stage = STAGE_LEAVING;
        return NBD_REP_ACK;
    case NBD_OPT_LIST:
        return answer_list(exchange);
    case NBD_OPT_INFO:
    case NBD_OPT_GO:
        return answer_info(exchange);
    case NBD_OPT_STRUCTURED_REPLY:
        exchange->client->wants_chunks |= exchange->length == 0;
        return exchange->length == 0 ? NBD_REP_ACK : NBD_REP_ERR_INVALID;
    case NBD_OPT_LIST_META_CONTEXT:
    case NBD_OPT_SET_META_CONTEXT:
        return answer_contexts(exchange);
    default:
        return NBD_REP_ERR_UNSUP;
    }
}

/* The oldest way to choose an export has an answer of its own form, and none for an error. */
static void answer_export_name(struct option_exchange *exchange)
{
    struct client *client = exchange->client;
    bool is_ours = is_our_name(exchange, take_bytes(exchange, exchange->length));
    client->stage = is_ours ? STAGE_REQUESTS : STAGE_BROKEN;
    put_size_and_flags(exchange);
    for (size_t i = 0; !client->wants_no_zeroes && i < OLD_PADDING_BYTES; i++)
        put(exchange, 1, 0);
}

static bool take_option(struct client *client)
{
    const char *header = client->reply_count ? NULL : client_peek(client, NBD_OPTION_BYTES);
    if (!header)
        return false;
    size_t length = nbd_get(header + 12, 4);
    if (nbd_get(header, 8) != NBD_OPTION_MAGIC || length > MAX_OPTION_BYTES)
        client->stage = STAGE_BROKEN;
    if (client->stage == STAGE_BROKEN || !client_peek(client, NBD_OPTION_BYTES + length))
        return false;
    struct reply *reply = reply_add(client, REPLY_BARE, 1);
    struct option_exchange exchange = {.client = client,
                                       .option = (uint32_t)nbd_get(header + 8, 4),
                                       .data = header + NBD_OPTION_BYTES,
                                       .length = length,
                                       .out = reply->data};
    if (exchange.option == NBD_OPT_EXPORT_NAME)
        answer_export_name(&exchange);
    else
        begin_answer(&exchange, answer(&exchange), 0);
    reply->length = (uint32_t)(exchange.out - reply->data);
    client->input_start += NBD_OPTION_BYTES + length;
    return true;
}

static bool take_flags(struct client *client)
{
    const char *bytes = client_peek(client, 4);
    if (!bytes)
        return false;
    uint64_t flags = nbd_get(bytes, 4);
    client->input_start += 4;
    client->wants_no_zeroes = flags & NBD_NO_ZEROES;
    client->stage = flags > (NBD_FIXED_NEWSTYLE | NBD_NO_ZEROES) ? STAGE_BROKEN : STAGE_OPTIONS;
    return true;
}

bool handshake_step(struct client *client)
{
    return client->stage == STAGE_FLAGS ? take_flags(client) : take_option(client);
}

void handshake_greet(struct client *client)
{
    struct reply *reply = reply_add(client, REPLY_BARE, 1);
    char *at = nbd_put(nbd_put(reply->data, 8, NBD_MAGIC), 8, NBD_OPTION_MAGIC);
    reply->length = (uint32_t)(nbd_put(at, 2, NBD_FIXED_NEWSTYLE | NBD_NO_ZEROES) - reply->data);
}
