#include "tpcc/clients.h"

#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/message.h"
#include "harness/rounds.h"
#include "tpcc/terminal.h"

#define PATIENCE_SECONDS 300 /* an emulated VM on a busy machine boots slowly */
/* An overloaded server is not made to clear its whole backlog. The rest never finishes. */
#define BACKLOG_GRACE_NS SECONDS(1)
#define NEVER_NS 1e18

struct pending {
    uint64_t due_ns;
    uint16_t kind;
};

struct client {
    int fd;
    char *name;
    uint32_t scale;
    struct tpcc_random input, arrivals;
    int64_t orders; /* acknowledged */

    struct pending pending[TPCC_TERMINALS];
    uint64_t sent, answered; /* in this run */
    uint64_t next_due_ns;
    struct tpcc_reply replies[TPCC_TERMINALS];
    size_t reply_bytes;

    double *times;
    size_t time_count, time_room;
};

static void send_requests(struct client *client, const struct tpcc_request *requests, size_t count)
{
    size_t length = count * sizeof(*requests);
    if (TEMP_FAILURE_RETRY(send(client->fd, requests, length, MSG_NOSIGNAL)) != (ssize_t)length)
        log_fatal("%s has gone", client->name);
}

static size_t receive(struct client *client, void *data, size_t room)
{
    ssize_t got = TEMP_FAILURE_RETRY(recv(client->fd, data, room, 0));
    if (got < 0 && errno == EAGAIN)
        log_fatal("%s has not answered for %d seconds", client->name, PATIENCE_SECONDS);
    if (got <= 0)
        log_fatal("%s has gone", client->name);
    return (size_t)got;
}

static void ask(struct client *client, enum tpcc_kind kind)
{
    struct tpcc_request request = {.version = TPCC_VERSION, .kind = (uint16_t)kind};
    send_requests(client, &request, 1);
}

static int64_t await_answer(struct client *client)
{
    struct tpcc_reply reply;
    for (size_t got = 0; got < sizeof(reply);)
        got += receive(client, (char *)&reply + got, sizeof(reply) - got);
    if (reply.status == TPCC_INCONSISTENT)
        log_fatal("%s fails consistency condition %" PRId64, client->name, reply.value);
    if (reply.status != TPCC_DONE)
        log_fatal("%s runs a database server of another version; rebuild it", client->name);
    return reply.value;
}

struct client *client_connect(const char *socket, uint32_t warehouse, const char *name)
{
    int fd = unix_connect(socket, SOCK_STREAM);
    if (fd < 0)
        return NULL;
    struct timeval patience = {.tv_sec = PATIENCE_SECONDS};
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience));
    struct client *client = must_allocate(1, sizeof(*client));
    client->fd = fd;
    client->name = must_format("%s", name);
    client->input.state = (uint64_t)warehouse << 32;
    client->arrivals.state = (uint64_t)warehouse << 48;
    return client;
}

void client_await_ready(struct client *client)
{
    ask(client, TPCC_HELLO);
    client->scale = (uint32_t)await_answer(client);
}

void client_close(struct client *client)
{
    close(client->fd);
    free(client->times);
    free(client->name);
    free(client);
}

static void record_time(struct client *client, double ns)
{
    if (client->time_count == client->time_room) {
        client->time_room = 2 * client->time_room + 1024;
        client->times = must_resize(client->times, client->time_room, sizeof(*client->times));
    }
    client->times[client->time_count++] = ns;
}

struct run {
    const struct load *load;
    uint64_t end_ns; /* nothing falls due after this */
    uint64_t finished;
};

static void schedule_next(struct client *client, const struct load *load)
{
    if (load->rate > 0)
        client->next_due_ns += (uint64_t)tpcc_exponential(&client->arrivals, 1e9 / load->rate);
}

static bool has_more(const struct client *client, const struct run *run, uint64_t now)
{
    if (run->load->transactions && client->sent == run->load->transactions)
        return false;
    if (run->load->rate > 0)
        return client->next_due_ns < run->end_ns && excess_u64(now, run->end_ns) < BACKLOG_GRACE_NS;
    return now < run->end_ns || client->sent == 0;
}

static bool has_free_terminal(const struct client *client)
{
    return client->sent - client->answered < TPCC_TERMINALS;
}

static void enter_due(struct client *client, const struct run *run, uint64_t now)
{
    struct tpcc_request requests[TPCC_TERMINALS];
    size_t count = 0;
    while (has_free_terminal(client) && has_more(client, run, now) && client->next_due_ns <= now) {
        requests[count] = tpcc_next_request(&client->input, client->scale);
        client->pending[client->sent++ % TPCC_TERMINALS] =
            (struct pending){client->next_due_ns, requests[count++].kind};
        schedule_next(client, run->load);
    }
    if (count)
        send_requests(client, requests, count);
}

static void take_replies(struct client *client, struct run *run)
{
    client->reply_bytes += receive(client, (char *)client->replies + client->reply_bytes,
                                   sizeof(client->replies) - client->reply_bytes);
    uint64_t now = now_ns();
    size_t count = client->reply_bytes / sizeof(client->replies[0]);
    for (size_t i = 0; i < count; i++) {
        const struct tpcc_reply *reply = &client->replies[i];
        const struct pending *pending = &client->pending[client->answered++ % TPCC_TERMINALS];
        if (client->answered > client->sent || reply->kind != pending->kind ||
            reply->status > TPCC_ROLLED_BACK)
            log_fatal("%s gave a wrong answer", client->name);
        client->orders += reply->kind == TPCC_NEW_ORDER && reply->status == TPCC_DONE;
        run->finished++;
        if (run->load->rate > 0)
            record_time(client, (double)(now - pending->due_ns));
    }
    client->reply_bytes %= sizeof(client->replies[0]);
    memmove(client->replies, client->replies + count, client->reply_bytes);
}

/* Enters what is due and waits for replies or the next arrival. False when the run is over. */
static bool step(struct client *const *clients, struct pollfd *sockets, size_t count,
                 struct run *run)
{
    uint64_t now = now_ns();
    uint64_t wait_ns = SECONDS(PATIENCE_SECONDS);
    const struct client *awaited = NULL;
    bool arrivals_ahead = false;
    for (size_t i = 0; i < count; i++) {
        struct client *client = clients[i];
        enter_due(client, run, now);
        if (client->answered < client->sent)
            awaited = client;
        if (has_free_terminal(client) && has_more(client, run, now)) {
            wait_ns = min_u64(wait_ns, client->next_due_ns - now);
            arrivals_ahead = true;
        }
    }
    if (!awaited && !arrivals_ahead)
        return false;

    struct timespec wait = to_timespec(wait_ns);
    int ready = ppoll(sockets, count, &wait, NULL);
    if (ready == 0 && !arrivals_ahead)
        log_fatal("%s has not answered for %d seconds", awaited->name, PATIENCE_SECONDS);
    for (size_t i = 0; ready > 0 && i < count; i++)
        if (sockets[i].revents)
            take_replies(clients[i], run);
    return true;
}

struct work clients_run(struct client *const *clients, size_t count, const struct load *load)
{
    struct pollfd *sockets = must_allocate(count, sizeof(*sockets));
    uint64_t start = now_ns();
    struct run run = {load, load->duration_ns ? start + load->duration_ns : UINT64_MAX, 0};
    for (size_t i = 0; i < count; i++) {
        sockets[i] = (struct pollfd){.fd = clients[i]->fd, .events = POLLIN};
        clients[i]->sent = clients[i]->answered = 0;
        clients[i]->next_due_ns = start;
        schedule_next(clients[i], load);
    }
    while (step(clients, sockets, count, &run))
        continue;
    uint64_t elapsed = now_ns() - start;

    for (size_t i = 0; load->rate > 0 && load->duration_ns && i < count; i++)
        for (; clients[i]->next_due_ns < run.end_ns; schedule_next(clients[i], load))
            record_time(clients[i], NEVER_NS);
    free(sockets);
    return (struct work){run.finished, (double)run.finished * 1e9 / (double)elapsed};
}

double client_response_ns(struct client *client, double fraction)
{
    if (!client->time_count)
        return NAN;
    double ns = quantile(client->times, client->time_count, fraction);
    return ns > (double)SECONDS(PATIENCE_SECONDS) ? INFINITY : ns;
}

void clients_forget_times(struct client *const *clients, size_t count)
{
    for (size_t i = 0; i < count; i++)
        clients[i]->time_count = 0;
}

void clients_check(struct client *const *clients, size_t count, bool all)
{
    for (size_t i = 0; i < count; i++)
        ask(clients[i], all ? TPCC_CHECK_ALL : TPCC_CHECK_QUICK);
    for (size_t i = 0; i < count; i++) {
        int64_t orders = await_answer(clients[i]);
        if (orders != clients[i]->orders)
            log_fatal("%s acknowledged %" PRId64 " orders but holds %" PRId64, clients[i]->name,
                      clients[i]->orders, orders);
    }
}
