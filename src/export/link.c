#include "export/link.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/message.h"
#include "export/direct.h"
#include "proto/control.h"

#define RETRY_NS MILLISECONDS(50)
#define REFUSED_RETRY_NS SECONDS(1)
#define ANSWER_PATIENCE_MS 30000
#define PASSING_PATIENCE_NS SECONDS(2)

static struct {
    struct loop *loop;
    const char *host;
    struct export_greeting greeting;
    int channel_fd;
    struct watch socket;
    struct timer retry;
    bool is_welcome;
    uint64_t warned_ns;
} state = {.channel_fd = -1};

/* Returns the socket, or negative errno. */
static int greet(void)
{
    int fd = unix_connect(state.host, SOCK_SEQPACKET | SOCK_NONBLOCK);
    if (fd < 0)
        return fd;
    state.greeting.magic = EXPORT_GREETING_MAGIC;
    state.greeting.protocol = EXPORT_PROTOCOL;
    ssize_t sent = message_send(fd, &state.greeting, sizeof(state.greeting), &state.channel_fd,
                                state.channel_fd >= 0);
    if (sent >= 0)
        return fd;
    close(fd);
    return (int)sent;
}

/* 0, or negative errno. */
static int read_welcome(int fd, struct export_welcome *welcome, int fds[MESSAGE_MAX_FDS])
{
    *welcome = (struct export_welcome){0};
    ssize_t length = message_receive(fd, welcome, sizeof(*welcome), fds);
    welcome->refusal[sizeof(welcome->refusal) - 1] = '\0';
    if (length <= 0)
        return length < 0 ? (int)length : -ECONNRESET;
    if (length != sizeof(*welcome) || welcome->magic != EXPORT_GREETING_MAGIC)
        *welcome = (struct export_welcome){.refusal = "it is from before exports; upgrade it"};
    return 0;
}

static int greet_and_wait(struct export_welcome *welcome, int fds[MESSAGE_MAX_FDS])
{
    struct pollfd answer = {.fd = greet(), .events = POLLIN};
    if (answer.fd < 0)
        return answer.fd;
    int error =
        poll(&answer, 1, ANSWER_PATIENCE_MS) > 0 ? read_welcome(answer.fd, welcome, fds) : -EAGAIN;
    if (!error && !welcome->refusal[0])
        return answer.fd;
    close(answer.fd);
    return error ? error : -ECANCELED;
}

/* Returns the socket, or logs and returns -1. */
static int call(struct export_welcome *welcome, int fds[MESSAGE_MAX_FDS])
{
    uint64_t deadline_ns = now_ns() + PASSING_PATIENCE_NS;
    int fd;
    while ((fd = greet_and_wait(welcome, fds)) == -ECANCELED && welcome->is_passing &&
           now_ns() < deadline_ns)
        sleep_ns(RETRY_NS);
    if (fd == -ECANCELED) {
        log_error("the host on %s refuses %s: %s", state.host, state.greeting.name,
                  welcome->refusal);
    } else if (fd < 0) {
        char explanation[512];
        control_explain(state.host, fd, explanation, sizeof(explanation));
        log_error("%s", explanation);
    }
    return fd < 0 ? -1 : fd;
}

static void hang_up(uint64_t pause_ns)
{
    if (state.is_welcome)
        log_warning("the host on %s has gone; requests wait for the next", state.host);
    loop_unwatch(state.loop, &state.socket);
    close(state.socket.fd);
    state.is_welcome = false;
    loop_start_timer(state.loop, &state.retry, pause_ns);
}

static void receive_welcome(int fds[MESSAGE_MAX_FDS])
{
    struct export_welcome welcome;
    int error = read_welcome(state.socket.fd, &welcome, fds);
    if (error || welcome.is_passing) {
        hang_up(RETRY_NS);
    } else if (welcome.refusal[0]) {
        if (log_is_due(&state.warned_ns))
            log_warning("requests wait, because the host refuses: %s", welcome.refusal);
        hang_up(REFUSED_RETRY_NS);
    } else {
        log_info("the host is back");
        direct_drop_arenas(); /* this host would not withdraw them, and lends them again */
        state.is_welcome = true;
        link_ring();
    }
}

static void receive_note(int fds[MESSAGE_MAX_FDS])
{
    struct note note;
    ssize_t length = message_receive(state.socket.fd, &note, sizeof(note), fds);
    if (length == sizeof(note) && note.kind == NOTE_ARENA) {
        direct_set_arena(note.arena, fds[0]);
        fds[0] = -1;
    } else if (length != sizeof(note) && length != -EAGAIN) {
        hang_up(RETRY_NS);
    }
}

static void on_message(struct watch *watch, uint32_t events)
{
    (void)watch, (void)events;
    int fds[MESSAGE_MAX_FDS];
    if (state.is_welcome)
        receive_note(fds);
    else
        receive_welcome(fds);
    message_close_fds(fds);
}

static void watch_socket(int fd)
{
    state.socket = (struct watch){.fd = fd, .ready = on_message};
    loop_watch(state.loop, &state.socket, EPOLLIN);
}

static void rejoin(struct timer *timer)
{
    int fd = greet();
    if (fd >= 0)
        watch_socket(fd);
    else
        loop_start_timer(state.loop, timer, RETRY_NS);
}

static struct channel *create_channel(void)
{
    int fd = state.channel_fd = memfd_create("memblade-channel", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    struct channel *channel = MAP_FAILED;
    if (fd >= 0 && ftruncate(fd, sizeof(*channel)) == 0 &&
        fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) == 0)
        channel = mmap(NULL, export_channel_bytes(), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (channel == MAP_FAILED) {
        log_error("cannot make the channel to the host: %s; raise `ulimit -v`, -f and -n",
                  strerror(errno));
        return NULL;
    }
    snprintf(channel->condition.version, sizeof(channel->condition.version), MEMBLADE_VERSION);
    return channel;
}

struct channel *link_open(struct loop *loop, const char *host, struct export_greeting greeting,
                          struct export_welcome *welcome)
{
    state.loop = loop;
    state.host = host;
    state.greeting = greeting;
    state.greeting.kind = EXPORT_OPEN;
    state.retry.expired = rejoin;
    int fds[MESSAGE_MAX_FDS];
    struct channel *channel = create_channel();
    int fd = channel ? call(welcome, fds) : -1;
    if (fd < 0 || !direct_open(fds[EXPORT_WELCOME_LEASE], fds[EXPORT_WELCOME_RECORDS],
                               greeting.size_bytes / PAGE_BYTES))
        return NULL;
    state.greeting.kind = EXPORT_REJOIN;
    state.greeting.identity = welcome->identity;
    state.is_welcome = true;
    watch_socket(fd);
    return channel;
}

bool link_forget(const char *host, struct export_greeting greeting, struct export_welcome *welcome)
{
    state.host = host;
    state.greeting = greeting;
    state.greeting.kind = EXPORT_FORGET;
    int fds[MESSAGE_MAX_FDS];
    int fd = call(welcome, fds);
    return fd >= 0 && close(fd) == 0;
}

void link_ring(void)
{
    /* If the socket is full, the host has rings enough; a new host looks without being asked. */
    struct note note = {.kind = NOTE_DOORBELL};
    if (state.is_welcome)
        send(state.socket.fd, &note, sizeof(note), MSG_NOSIGNAL);
}
