/* A blade that lies to a host's store. Each request must complete once, and no get may succeed
 * with the wrong bytes. */
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/message.h"
#include "input.h"
#include "proto/wire.h"
#include "store/store.h"

#define REQUESTS 8
#define PAGES 4

static struct trial {
    struct store_request request;
    char pages[PAGES][PAGE_BYTES];
    int completions;
} trials[REQUESTS];

static struct {
    struct wire_header header;
    char body[(PAGES + 1) * PAGE_BYTES];
} message;

static struct loop *loop;
static int listener;
static char uri[64];

static void listen_once(void)
{
    struct sockaddr_un address;
    if (loop)
        return;
    loop = loop_create();
    snprintf(uri, sizeof(uri), "shm:@memblade-fuzz-%d-%lu", getpid(), now_ns());
    int length = unix_address(uri + strlen("shm:"), &address);
    listener = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0);
    REQUIRE(!bind(listener, (struct sockaddr *)&address, length) && !listen(listener, 64));
}

static void append(const void *data, size_t length)
{
    memcpy(message.body + message.header.length, data, length);
    message.header.length += length;
}

static void tell(int fd, struct input *input, size_t fd_count)
{
    size_t length = sizeof(message.header) + message.header.length;
    input_damage(input, &message, length);
    message_send(fd, &message, length, &listener, fd_count);
    loop_step(loop, 0);
}

static int welcome(struct input *input)
{
    int fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK);
    message.header = (struct wire_header){.type = WIRE_WELCOME};
    append(&(struct wire_welcome){.incarnation = 1}, sizeof(struct wire_welcome));
    tell(fd, input, 0);
    return fd;
}

static void on_done(struct store_request *request)
{
    CONTAINER_OF(request, struct trial, request)->completions++;
    for (size_t i = 0; i < request->count; i++)
        if (request->items[i].status == 0 && request->verb == STORE_GET)
            REQUIRE(page_checksum(request->items[i].page) == request->items[i].checksum);
}

static void submit(struct store *store, struct trial *trial, struct input *input)
{
    uint64_t choice = input_number(input, 1);
    trial->request = (struct store_request){
        .verb = choice % 3, .group = 1, .count = 1 + choice / 3 % PAGES, .done = on_done};
    trial->completions = 0;
    for (uint8_t i = 0; i < PAGES; i++) {
        fill_page(trial->pages[i], i);
        trial->request.items[i] = (struct store_item){
            .key = i + 1, .checksum = page_checksum(trial->pages[i]), .page = trial->pages[i]};
    }
    store->ops->submit(store, &trial->request);
}

static void compose_results(struct input *input)
{
    char page[PAGE_BYTES];
    message.header.count = 1 + input_number(input, 1) % PAGES;
    message.header.id = input_number(input, 1) % REQUESTS;
    append(&(struct wire_results){0}, sizeof(struct wire_results));
    for (size_t i = 0; i < message.header.count; i++)
        append(&(struct wire_result){input_number(input, 1) % 5, 1}, sizeof(struct wire_result));
    for (uint8_t i = 0, count = input_number(input, 1) % (PAGES + 1); i < count; i++) {
        fill_page(page, i);
        append(page, PAGE_BYTES);
    }
}

static void lie(const int lanes[2], struct input *input)
{
    uint64_t choice = input_number(input, 1);
    message.header = (struct wire_header){.type = choice / 4 % 16};
    if (message.header.type == WIRE_RESULTS) {
        compose_results(input);
    } else {
        message.header.length = input_number(input, 1) % 64;
        input_take(input, message.body, message.header.length);
    }
    tell(lanes[choice % 2], input, choice / 2 % 2);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct input input = {data, size};
    listen_once();
    struct store *store = wire_store_open(&(struct store_options){.uri = uri, .loop = loop});
    int lanes[2];
    lanes[0] = welcome(&input);
    lanes[1] = welcome(&input);
    for (size_t i = 0; i < REQUESTS; i++)
        submit(store, &trials[i], &input);
    while (input.length > 0 && store->status.up)
        lie(lanes, &input);
    store->ops->close(store);
    for (size_t i = 0; i < REQUESTS; i++)
        REQUIRE(trials[i].completions == 1);
    close(lanes[0]);
    close(lanes[1]);
    for (int fd; (fd = accept(listener, NULL, NULL)) >= 0;)
        close(fd);
    return 0;
}
