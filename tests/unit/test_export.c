/* The export's NBD server against a model, and against garbage. Bytes come and go in pieces of any
 * size. Each lane has one request under way, in a range of bytes that is its own but that shares
 * blocks with its neighbours. */
#include <stdlib.h>
#include <string.h>

#include "export/client.h"
#include "mock_export_host.h"
#include "seeded.h"

#define DEVICE_BYTES (MOCK_BLOCKS * PAGE_BYTES)
#define USERS 3
#define LANES 24
#define STREAM_BYTES (4 * DEVICE_BYTES)

struct stream {
    size_t length;
    char bytes[STREAM_BYTES];
};

struct user {
    struct client client;
    bool wants_chunks;
    struct stream sending, received;
};

struct lane {
    uint64_t start, end;
    bool is_busy;
    uint16_t type;
    uint64_t offset, length, arrived;
};

static uint64_t seed;
static _Alignas(8) char model[DEVICE_BYTES];
static struct user users[USERS];
static struct lane lanes[LANES];
static size_t answered;

static void put(struct stream *stream, size_t bytes, uint64_t value)
{
    nbd_put(stream->bytes + stream->length, bytes, value);
    stream->length += bytes;
}

static void put_bytes(struct stream *stream, const void *bytes, size_t length)
{
    memcpy(stream->bytes + stream->length, bytes, length);
    stream->length += length;
}

static void consume(struct stream *stream, size_t length)
{
    stream->length -= length;
    memmove(stream->bytes, stream->bytes + length, stream->length);
}

static void put_option(struct stream *stream, uint32_t option, size_t length)
{
    put(stream, 8, NBD_OPTION_MAGIC);
    put(stream, 4, option);
    put(stream, 4, length);
}

static void put_handshake(struct stream *stream, bool wants_chunks)
{
    put(stream, 4, NBD_FIXED_NEWSTYLE);
    put_option(stream, NBD_OPT_LIST, 0);
    if (wants_chunks) {
        put_option(stream, NBD_OPT_STRUCTURED_REPLY, 0);
        put_option(stream, NBD_OPT_SET_META_CONTEXT, 12 + strlen(NBD_ALLOCATION_CONTEXT));
        put(stream, 8, 1); /* no name, and one query */
        put(stream, 4, strlen(NBD_ALLOCATION_CONTEXT));
        put_bytes(stream, NBD_ALLOCATION_CONTEXT, strlen(NBD_ALLOCATION_CONTEXT));
    }
    put_option(stream, NBD_OPT_GO, 6);
    put(stream, 6, 0);
}

static void put_request(struct stream *stream, uint16_t type, uint64_t cookie, uint64_t offset,
                        uint64_t length)
{
    put(stream, 4, NBD_REQUEST_MAGIC);
    put(stream, 4, type);
    put(stream, 8, cookie);
    put(stream, 8, offset);
    put(stream, 4, length);
}

static size_t some_bytes(void)
{
    return roll(&seed, (uint64_t[]){8, 5000, 300000}[roll(&seed, 3)]);
}

static void exchange(struct user *user)
{
    struct iovec room = client_input_room(&user->client), pieces[2 * CLIENT_REPLIES];
    size_t length = min_u64(min_u64(room.iov_len, user->sending.length), some_bytes());
    if (length > 0)
        memcpy(room.iov_base, user->sending.bytes, length);
    consume(&user->sending, length);
    user->client.input_end += length;
    client_advance(&user->client);
    size_t count = client_output(&user->client, pieces), left = some_bytes(), sent = 0;
    for (size_t i = 0; i < count; i++) {
        size_t part = min_u64(left - sent, pieces[i].iov_len);
        put_bytes(&user->received, pieces[i].iov_base, part);
        sent += part;
    }
    client_note_sent(&user->client, sent);
}

static void begin(struct user *user, bool wants_chunks)
{
    client_begin(&user->client, "name");
    user->wants_chunks = wants_chunks;
    user->sending.length = user->received.length = 0;
    put_handshake(&user->sending, wants_chunks);
}

static void negotiate(struct user *user, bool wants_chunks)
{
    begin(user, wants_chunks);
    while (user->client.stage != STAGE_REQUESTS || user->client.reply_count > 0)
        exchange(user);
    assert_int_equal(nbd_get(user->received.bytes + user->received.length - 8, 4), NBD_REP_ACK);
    user->received.length = 0;
}

static void ask(size_t number)
{
    static const uint16_t types[] = {NBD_CMD_READ,         NBD_CMD_READ,        NBD_CMD_WRITE,
                                     NBD_CMD_WRITE,        NBD_CMD_WRITE,       NBD_CMD_TRIM,
                                     NBD_CMD_WRITE_ZEROES, NBD_CMD_BLOCK_STATUS};
    struct lane *lane = &lanes[number];
    struct user *user = &users[number % USERS];
    lane->is_busy = true;
    lane->arrived = 0;
    lane->type = types[roll(&seed, COUNT_OF(types) - !user->wants_chunks)];
    lane->offset = lane->start + roll(&seed, 2) * roll(&seed, lane->end - lane->start);
    lane->length =
        lane->end - lane->offset - roll(&seed, 2) * roll(&seed, lane->end - lane->offset);
    put_request(&user->sending, lane->type, number, lane->offset, lane->length);
    char *range = model + lane->offset;
    if (lane->type == NBD_CMD_TRIM || lane->type == NBD_CMD_WRITE_ZEROES)
        memset(range, 0, lane->length);
    if (lane->type != NBD_CMD_WRITE)
        return;
    for (size_t done = 0; done < lane->length; done += 500)
        memset(range + done, (int)roll(&seed, 256), min_u64(500, lane->length - done));
    put_bytes(&user->sending, range, lane->length);
}

static void check_extents(const struct lane *lane, const char *extents, size_t length)
{
    static const char zeros[DEVICE_BYTES];
    uint64_t offset = lane->offset;
    for (const char *extent = extents; extent < extents + length; extent += 8) {
        assert_in_range(nbd_get(extent, 4), 1, lane->offset + lane->length - offset);
        if (nbd_get(extent + 4, 4) == NBD_STATE_HOLE_AND_ZERO)
            assert_int_equal(memcmp(model + offset, zeros, nbd_get(extent, 4)), 0);
        offset += nbd_get(extent, 4);
    }
    assert_int_equal(offset, lane->offset + lane->length);
}

static void check_data(struct lane *lane, uint64_t offset, const char *data, size_t length)
{
    assert_int_equal(offset, lane->offset + lane->arrived);
    assert_int_equal(memcmp(data, model + offset, length), 0);
    lane->arrived += length;
}

static bool take_reply(struct user *user)
{
    const char *bytes = user->received.bytes;
    if (user->received.length < 16)
        return false;
    bool is_chunk = nbd_get(bytes, 4) == NBD_CHUNK_MAGIC;
    assert_true(is_chunk || nbd_get(bytes, 8) == (uint64_t)NBD_SIMPLE_REPLY_MAGIC << 32);
    assert_in_range(nbd_get(bytes + 8, 8), 0, LANES - 1);
    struct lane *lane = &lanes[nbd_get(bytes + 8, 8)];
    bool is_read = lane->type == NBD_CMD_READ;
    size_t length = is_chunk ? 20 + nbd_get(bytes + 16, 4) : 16 + is_read * lane->length;
    if (user->received.length < length)
        return false;
    assert_true(lane->is_busy);
    if (is_chunk && is_read)
        check_data(lane, nbd_get(bytes + 20, 8), bytes + 28, length - 28);
    else if (is_read)
        check_data(lane, lane->offset, bytes + 16, length - 16);
    else if (is_chunk)
        check_extents(lane, bytes + 24, length - 24);
    lane->is_busy = is_chunk && !(nbd_get(bytes + 4, 2) & NBD_CHUNK_DONE);
    assert_true(lane->is_busy || !is_read || lane->arrived == lane->length);
    answered += !lane->is_busy;
    consume(&user->received, length);
    return true;
}

static void lay_out_lanes(void)
{
    for (uint64_t i = 0, start = 0; i < LANES; i++) {
        uint64_t most = i % 4 == 0 ? DEVICE_BYTES / 7 : i % 4 == 1 ? 5 * PAGE_BYTES : 2000;
        lanes[i] = (struct lane){.start = start, .end = start + most - roll(&seed, most / 2)};
        start = lanes[i].end;
    }
}

static void run_until_answered(size_t requests)
{
    answered = 0;
    for (size_t asked = 0, steps = 0; answered < requests; steps++) {
        assert_true(steps < 1000 * requests);
        size_t number = roll(&seed, LANES);
        if (asked < requests && !lanes[number].is_busy) {
            ask(number);
            asked++;
        }
        struct user *user = &users[roll(&seed, USERS)];
        exchange(user);
        while (take_reply(user))
            continue;
        mock_host_step();
    }
}

static void test_the_model_agrees(void **state)
{
    (void)state;
    for (uint64_t round = 1; round <= 8; round++) {
        mock_host_open(seed = round);
        memset(model, 0, sizeof(model));
        lay_out_lanes();
        for (size_t i = 0; i < USERS; i++)
            negotiate(&users[i], roll(&seed, 2));
        run_until_answered(2000);
        assert_true(mock_host_is_idle());
        for (size_t block = 0; block < MOCK_BLOCKS; block++)
            assert_int_equal(mock_host_has_block(block), !page_is_zero(model + block * PAGE_BYTES));
    }
}

static void put_spoiled_session(struct stream *stream)
{
    static const uint64_t edges[] = {
        0, 1, 4095, 4096, 140000, DEVICE_BYTES - 1, DEVICE_BYTES, UINT32_MAX, UINT64_MAX};
    size_t fields[64] = {0}, field_count = 0;
    for (size_t i = 0; i < 6; i++)
        fields[field_count++] = roll(&seed, stream->length);
    for (size_t i = 0; i < 12; i++) {
        uint16_t type = (uint16_t)roll(&seed, 10);
        uint64_t length = edges[roll(&seed, type == NBD_CMD_WRITE ? 5 : COUNT_OF(edges))];
        fields[field_count++] = stream->length + roll(&seed, NBD_REQUEST_BYTES);
        put_request(stream, type, i, edges[roll(&seed, COUNT_OF(edges))], length);
        if (type == NBD_CMD_WRITE)
            put_bytes(stream, model, length);
    }
    for (size_t i = roll(&seed, 3); i > 0; i--)
        stream->bytes[fields[roll(&seed, field_count)]] = (char)roll(&seed, 256);
    stream->length -= roll(&seed, 2) * roll(&seed, stream->length);
}

/* Some clients vanish at any moment. Their memory must not be touched afterwards. */
static void test_garbage_ends_cleanly(void **state)
{
    (void)state;
    static struct client copy;
    struct user *user = &users[0];
    mock_host_open(seed = 99);
    for (size_t session = 0; session < 3000; session++) {
        begin(user, roll(&seed, 2));
        put_spoiled_session(&user->sending);
        size_t vanishes_at = roll(&seed, 3) ? SIZE_MAX : roll(&seed, 100);
        for (size_t step = 0; step < vanishes_at && !client_is_finished(&user->client); step++) {
            assert_true(step < 100000);
            user->client.has_sent_all = user->sending.length == 0;
            user->received.length = 0;
            exchange(user);
            mock_host_step();
        }
        client_end(&user->client);
        memcpy(&copy, &user->client, sizeof(copy));
        for (size_t step = 0; !mock_host_is_idle(); step++) {
            assert_true(step < 100000);
            mock_host_step();
        }
        assert_int_equal(memcmp((char *)&copy, (char *)&user->client, sizeof(copy)), 0);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_the_model_agrees),
        cmocka_unit_test(test_garbage_ends_cleanly),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
