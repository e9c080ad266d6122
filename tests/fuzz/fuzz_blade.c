/* Peers send a blade well-formed, damaged and arbitrary messages. Its accounts must stay right,
 * and another tenant's page must stay as it was. */
#include <sys/socket.h>
#include <unistd.h>

#include "base/log.h"
#include "blade/server.h"
#include "input.h"

#define PEERS 4

static struct server server;
static struct {
    struct wire_header header;
    char body[WIRE_MAX_BODY];
} message;

static void append(const void *data, size_t length)
{
    memcpy(message.body + message.header.length, data, length);
    message.header.length += length;
}

static void compose_hello(struct input *input)
{
    struct wire_hello hello = {.magic = WIRE_MAGIC, .version = WIRE_VERSION};
    hello.role = 1 + input_number(input, 1) % 3;
    hello.host_id = input_number(input, 1) % 2;
    hello.min_bytes = input_number(input, 1) << 13;
    const struct known_host *host = hosts_find(&server, "fuzz", hello.host_id);
    hello.session = host ? host->session : 0;
    append(&hello, sizeof(hello));
}

static void compose_batch(struct input *input)
{
    static char pages[WIRE_BATCH_PAGES][PAGE_BYTES];
    uint64_t scope = input_number(input, 1);
    uint64_t first = input_number(input, 1);
    uint64_t content = input_number(input, 1);
    message.header.count = input_number(input, 1) % (WIRE_BATCH_PAGES + 1);
    append(&(struct wire_batch){1 + scope % 3, scope / 4 % 2}, sizeof(struct wire_batch));
    for (size_t i = 0; i < message.header.count; i++) {
        fill_page(pages[i], (uint8_t)(content + i));
        append(&(struct wire_item){first + i, page_checksum(pages[i])}, sizeof(struct wire_item));
    }
    if (message.header.type == WIRE_PUT)
        append(pages, message.header.count * PAGE_BYTES);
}

static size_t compose(struct input *input)
{
    uint16_t type = input_number(input, 1) % 16;
    message.header = (struct wire_header){.type = type};
    if (type == 0) {
        size_t length = input_number(input, 1);
        input_take(input, &message, length);
        return length;
    }
    if (type == WIRE_HELLO) {
        compose_hello(input);
    } else if (type >= WIRE_PUT && type <= WIRE_DROP) {
        compose_batch(input);
    } else {
        message.header.length = input_number(input, 1) % 80;
        input_take(input, message.body, message.header.length);
    }
    size_t length = sizeof(message.header) + message.header.length;
    input_damage(input, &message, length);
    return length;
}

static int connect_peer(bool is_operator)
{
    int ends[2];
    int room = 1 << 20;
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0);
    setsockopt(ends[0], SOL_SOCKET, SO_SNDBUF, &room, sizeof(room));
    struct origin origin = {.transport = WIRE_SHM, .tenant = "fuzz", .is_operator = is_operator};
    connection_accept(&server, wire_socket_open(server.loop, ends[1], WIRE_SOCKET_UNIX), &origin);
    return ends[0];
}

/* False once the blade has hung up. */
static bool exchange(int fd, size_t length)
{
    for (size_t sent = 0; sent < length; sent += KIB(64)) {
        send(fd, (char *)&message + sent, min_u64(length - sent, KIB(64)), MSG_NOSIGNAL);
        loop_step(server.loop, 0);
    }
    loop_step(server.loop, 0);
    ssize_t received;
    do
        received = recv(fd, &message, sizeof(message), 0);
    while (received > 0);
    return received < 0;
}

static void play(struct input *input)
{
    int peers[PEERS] = {-1, -1, -1, -1};
    while (input->length > 0) {
        size_t choice = input_number(input, 1);
        int *fd = &peers[choice % PEERS];
        if (*fd < 0)
            *fd = connect_peer(choice % PEERS == 0);
        if (choice >= 248 || !exchange(*fd, compose(input))) {
            close(*fd);
            *fd = -1;
        }
    }
    for (size_t i = 0; i < PEERS; i++)
        if (peers[i] >= 0)
            close(peers[i]);
}

static void check_accounts(void)
{
    uint64_t paid_bytes = 0;
    uint64_t pages = 0;
    const struct known_host *host;
    TAILQ_FOREACH (host, &server.hosts, link) {
        paid_bytes += host->account.paid_bytes;
        pages += host->account.pages;
    }
    REQUIRE(paid_bytes == server.pool.totals.stored_bytes && pages == server.pool.totals.pages);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char page[PAGE_BYTES];
    char found[PAGE_BYTES];
    struct loop *loop = loop_create();
    struct blade_options options = {.capacity_bytes = MIB(1), .compress = true};
    REQUIRE(server_open(&server, loop, &options));
    /* The same id, group, key and content as the peers use. The operator may forget it by name. */
    struct known_host *victim = hosts_add(&server, "victim", 1, "victim");
    fill_page(page, 1);
    keyspace_put(pool_add_keyspace(&server.pool, &victim->account, 1, true), 1, page_checksum(page),
                 page, (struct put_rules){PAGE_BYTES, true, true});

    play(&(struct input){data, size});

    check_accounts();
    victim = hosts_find(&server, "victim", 1);
    if (victim) {
        const struct keyspace *keyspace = pool_find_keyspace(&victim->account, 1);
        REQUIRE(keyspace->arena->keyspace_count == 1 && keyspace->pages == 1);
        REQUIRE(arena_unpack(keyspace->arena, keyspace_find(keyspace, 1), found));
        REQUIRE(memcmp(found, page, PAGE_BYTES) == 0);
    }
    server_close(&server);
    loop_destroy(loop);
    return 0;
}
